# Zuplo: consumers, listed with include-api-keys=true and key-format=visible.
# detect: apiKeys createdOn | apiKeys expiresOn
# caveat: the policies of routes, which may depend on a consumer's metadata, or a consumer's subscription and payments
rows
| if .apiKeys == null then error("the consumer has no apiKeys: list them with include-api-keys=true") else . end
| .name as $consumer
| .apiKeys[]
| {key, name: (.description // $consumer), expires_at: .expiresOn, external_entity_id: $consumer}
