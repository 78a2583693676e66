# Azure API Management: subscriptions, with what listSecrets gives merged in.
# Azure keeps .expirationDate and .endDate for auditing only, and goes by the state.
# signs: primaryKey secondaryKey | properties scope state
rows
| (.name // .subscriptionId) as $owner
| . + (.properties // {})
| if (.state | given) == null then error("the subscription has no state") else . end
| (.state | ascii_downcase == "active") as $enabled
| if $enabled and (.primaryKey | given) == null then error("the list has no keys: merge in each subscription's listSecrets") else . end
| {key: (.primaryKey, (.secondaryKey | given | values)), name: (.displayName // .name), enabled: $enabled, external_entity_id: $owner}
