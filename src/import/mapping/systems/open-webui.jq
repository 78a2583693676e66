# Open WebUI: the table api_key.
# signs: key user_id data expires_at last_used_at
# needs: key expires_at
rows | {key, expires_at, external_entity_id: .user_id}
