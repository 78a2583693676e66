# one-api and new-api: the table tokens, or the API's list.
# signs: key remain_quota | key unlimited_quota | key expired_time status user_id
# needs: key status expired_time
rows
| if (.status | given) == null then error("the token has no status") else . end
| {
    # Postgres pads the column with spaces.
    key: (.key | given | if . then "sk-" + (trim | ltrimstr("sk-")) else . end),
    name,
    enabled: (.status | tostring == "1"),
    expires_at: (.expired_time | if tostring == "-1" then null else . end),
    deleted_at: (.deleted_at // .DeletedAt),
    external_entity_id: .user_id
  }
