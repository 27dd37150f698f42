# x402-pricing serve pricing.yaml
upstreams:
  openai:
    url: ${OPENAI_URL:-https://api.openai.com}
    headers: {authorization: "Bearer ${OPENAI_API_KEY}"}
  anthropic:
    url: ${ANTHROPIC_URL:-https://api.anthropic.com}
    headers: {x-api-key: "${ANTHROPIC_API_KEY}", anthropic-version: "2023-06-01"}
routes:
  "POST /v1/chat/completions":
    upstream: openai
    price: {tokens: {provider: openai, markup: 20%}}
  "POST /v1/messages":
    upstream: anthropic
    price: {tokens: {provider: anthropic, markup: 20%}}
