admin() { curl -fsS -H "X-API-KEY: $ADMIN_KEY" "$APISIX/apisix/admin/$1"; }
admin consumers | jq -c '.list[].value' | while read -r one; do
  { printf %s "$one"; admin "consumers/$(printf %s "$one" | jq -r .username)/credentials"; } |
    jq -cs '.[0] + {credentials: [.[1].list[]?.value]}'
done
