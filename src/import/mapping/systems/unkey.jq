# Unkey: the table keys.
# signs: hash start enabled | hash deleted_at_m | hash key_auth_id
# needs: hash enabled expires deleted_at_m
rows
# These are Unkey's own root keys.
| select((.for_workspace_id | given) == null)
| if .pending_migration_id | given then error("a key with a pending_migration_id may have another kind of hash") else . end
| {digest: .hash, scheme: "sha256", name, enabled, expires_at: .expires, deleted_at: .deleted_at_m, external_entity_id: .identity_id}
