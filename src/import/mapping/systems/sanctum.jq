# Laravel Sanctum: the table personal_access_tokens.
# signs: token tokenable_id
# needs: token expires_at
rows
# An id is unique only within its type, so other owners than users are named like Team:7.
| ((.tokenable_type | given // "User") | split("\\") | last) as $type
| (if $type == "User" then .tokenable_id else "\($type):\(.tokenable_id)" end) as $owner
| {digest: .token, scheme: "sha256_after_bar", name, expires_at, external_entity_id: $owner}
