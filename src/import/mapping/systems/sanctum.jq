# Laravel Sanctum: the table personal_access_tokens, joined with its owners.
# detect: token tokenable_id
# requires: token expires_at
# caveat: an owner that is soft-deleted or not of the guard's model, or a check that authenticateAccessTokensUsing adds
rows
# An id is unique only within its type, so owners other than users are named like Team:7.
| ((.tokenable_type | given // "User") | split("\\") | last) as $type
| (if $type == "User" then .tokenable_id else "\($type):\(.tokenable_id)" end) as $owner
| (.owner_exists | flag) as $exists
| {
    digest: .token,
    scheme: "sha256_after_bar",
    name,
    enabled: ($exists != false),
    # The earlier of these two applies.
    expires_at,
    valid_until: .lifetime_ends_at,
    external_entity_id: $owner,
    not_carried: [when(has("abilities") and (.abilities | list | all(.[]; . != "*")); "permissions")],
    unknown: [
      when($exists == null; "whether the token's owner is deleted"),
      when(has("lifetime_ends_at") | not; "whether the expiration setting has expired the token")
    ]
  }
