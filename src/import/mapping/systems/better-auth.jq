# better-auth: the table apikey.
# signs: key start prefix expiresAt | key referenceId expiresAt | key refillInterval | key rateLimitEnabled
# needs: key enabled expiresAt
rows
# With disableKeyHashing the column holds the key itself, whose start is stored beside it.
| (.start | given) as $start
| (if $start != null and (.key | startswith($start)) then {key} else {digest: .key, scheme: "sha256"} end)
+ {name, enabled, expires_at: .expiresAt, external_entity_id: ((.referenceId | given) // .userId)}
