# Unkey: the table keys, joined with each key's API and workspace.
# detect: hash start enabled | hash deleted_at_m | hash key_auth_id
# requires: hash enabled expires deleted_at_m
# caveat: credits that are kept in a table of their own, and not in remaining_requests, or which APIs' keys your service accepts
rows
# Skip Unkey's own root keys.
| select((.for_workspace_id | given) == null)
# A key that was migrated into Unkey may still have its original system's hash.
| (if (.pending_migration_id | given) == null or .migration_algorithm == "sha256" then "sha256"
  elif .migration_algorithm == "github.com/seamapi/prefixed-api-key" then "sha256_after_underscore"
  else error("a key with a pending_migration_id may have another kind of hash: join key_migrations, and export its algorithm as migration_algorithm")
  end) as $scheme
| (.remaining_requests | number) as $remaining
| {
    digest: .hash,
    scheme: $scheme,
    name,
    enabled,
    disabled: ((.workspace_enabled | flag) == false or (.api_deleted_at_m | is_set)),
    expires_at: .expires,
    deleted_at: .deleted_at_m,
    external_entity_id: .identity_id,
    not_carried: [
      when($remaining; "a quota"),
      when((.ratelimit_limit | is_set) or (.ratelimits | number) > 0; "a named rate limit"),
      when((.permissions | number) > 0; "permissions"),
      when(.ip_whitelist | is_set; "a list of IP addresses")
    ],
    unknown: [
      when(has("workspace_enabled") and has("api_deleted_at_m") | not; "whether the key's workspace is disabled or its API deleted"),
      when(has("remaining_requests") | not; "whether the key has uses left"),
      when(has("ratelimits") and has("permissions") and has("ip_whitelist") | not; "the key's rate limits, permissions and IP addresses")
    ]
  }
+ if $remaining and $remaining <= 0 and ((.refill_amount | number) > 0 | not) then {paused: "the key has no uses left"} else null end
