curl -fsS -H "Authorization: Bearer $TOKEN" \
  "https://dev.zuplo.com/v1/accounts/$ACCOUNT/key-buckets/$BUCKET/consumers?include-api-keys=true&key-format=visible"
