# Open WebUI: the table api_key, joined with each user's role.
# detect: key user_id data expires_at last_used_at
# requires: key expires_at
# caveat: the settings that control who may use API keys, on which routes and with which models
rows
| {key, expires_at, external_entity_id: .user_id}
# On SQLite a deleted user's key remains, with an empty role.
+ if has("role") then {enabled: (.role == "user" or .role == "admin")}
  else {unknown: ["whether the key's user is pending or deleted"]} end
