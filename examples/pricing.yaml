routes:
  "GET /reports/:id":
    description: One report
    match:
      - {where: {query.format: csv}, price: "$0.10"}
    fallback: "$0.05"
  "GET /scores":
    price: {surge: {base: "$0.001", per_client: 30}}
  "GET /feed":
    price: {access_pass: {price: "$0.25", duration: 1h}}
