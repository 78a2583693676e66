# Azure API Management: subscriptions, merged with their listSecrets result and their ownerState.
# Azure uses only the state: .expirationDate and .endDate are for auditing. Naming them here, with
# their dots, stops the importer from treating them as expiry columns that the filter overlooked.
# detect: primaryKey secondaryKey | properties scope state
# caveat: the policies of products and APIs, which define their rate limits and quotas
rows
| (.name // .subscriptionId) as $owner
| . + (.properties // {})
| if (.state | given) == null then error("the subscription has no state") else . end
| (.ownerState | given) as $owners_state
| all(.state, ($owners_state | values); ascii_downcase == "active") as $enabled
| if $enabled and (.primaryKey | given) == null then error("the list has no keys: merge in each subscription's listSecrets") else . end
| {
    key: (.primaryKey, (.secondaryKey | given | values)),
    name: (.displayName // .name),
    enabled: $enabled,
    external_entity_id: $owner,
    not_carried: [when((.productId | is_set) or (.scope // "" | contains("/products/") or contains("/apis/")); "a scope of one product or API")],
    unknown: [when($owners_state == null and ((.ownerId | is_set) or (.userId | is_set)); "whether the subscription's owner is blocked")]
  }
