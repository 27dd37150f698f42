routes:
  "GET /reports/:id":
    description: One report
    match:
      - {where: {query.format: csv}, price: "$0.10"}
    fallback: "$0.05"
    bazaar: {input: {format: csv}, output: {served: /reports/7}}
  "GET /scores":
    price: {surge: {base: "$0.001", per_client: 30}}
    bazaar: {input: {league: north}, output: {served: /scores}}
  "GET /feed":
    price: {access_pass: {price: "$0.25", duration: 1h}}
    bazaar: {input: {topic: weather}, output: {served: /feed}}
