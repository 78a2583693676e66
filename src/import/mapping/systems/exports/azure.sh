azure() { az rest --method "$1" --url "https://management.azure.com$2?api-version=2022-08-01" </dev/null; }
azure get "$APIM_ID/subscriptions" > list.json    # repeat for any nextLink
jq -c '.value[]' list.json | while read -r one; do
  owner=$(printf %s "$one" | jq -r '.properties.ownerId // empty')
  state=$([ -z "$owner" ] || azure get "$owner" | jq -r .properties.state)
  azure post "$(printf %s "$one" | jq -r .id)/listSecrets" |
    jq --argjson one "$one" --arg state "$state" '{value: [$one * {properties: (. + {ownerState: $state})}]}'
done
