site_name: x402-pricing
site_description: Prices for Python APIs and MCP tools that charge per request over x402

nav:
  - Start:
      - Overview: index.md
      - getting-started.md
      - testing.md
      - From the SDK's middleware: from-the-sdk.md
      - From tollbooth: from-tollbooth.md
  - Frameworks:
      - fastapi.md
      - flask.md
      - django.md
      - Starlette and other ASGI: asgi.md
      - Other WSGI: wsgi.md
      - mcp.md
      - gateway.md
      - What they share: integrations.md
  - Prices:
      - prices.md
      - in-a-handler.md
      - free-tier.md
      - surge.md
      - tokens.md
      - passes-and-tabs.md
      - channels.md
      - sign-in.md
  - Running it:
      - checking.md
      - production.md
      - deploying.md
      - ledger.md
      - reports.md
      - changing-prices.md
      - dashboard.md
      - admin.md
      - buyers.md
      - discovery.md
  - Recipes:
      - recipes/subscribers-do-not-pay.md
      - recipes/price-from-a-row.md
      - recipes/a-file-bought-once.md
      - recipes/price-by-the-character.md
      - recipes/json-rpc-or-graphql.md
      - recipes/resell-a-model.md
      - recipes/a-long-job.md
  - Reference:
      - api.md
      - settings.md
      - guarantees.md
      - benchmark.md
      - glossary.md
  - Contributing:
      - repository/CONTRIBUTING.md  # the hooks bring it from the top of the repository
      - architecture.md

hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
watch: [CONTRIBUTING.md, x402_pricing, integrations]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the site loads nothing from other hosts
  features: [navigation.tabs, navigation.footer, content.code.copy, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - sane_lists  # a numbered list goes on counting after a block of code, as on a git host
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: google
            docstring_section_style: list
            filters: public
            members_order: [__all__, source]
            merge_init_into_class: true
            separate_signature: true
            line_length: 88
            show_attribute_values: false
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_root_members_full_path: true
            show_signature_annotations: true
            show_source: false
            show_symbol_type_heading: true
