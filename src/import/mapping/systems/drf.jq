# Django REST framework's tokens: the table authtoken_token, or dumpdata.
# Join or dump the users too, or the tokens of inactive ones will work.
# signs: pk model user created | key created user_id | key username is_active
# needs: key
# whole: users and their tokens are separate rows
[rows]
| (map(select(.fields.is_active == false) | (.pk, .fields.username, .fields.email) | values | {key: tostring, value: true}) | from_entries) as $inactive
| .[]
| if has("model") | not then {key, is_active, name: .username, external_entity_id: ((.user_id | given) // .user // .username)}
  elif .model == "authtoken.token" then
    ([.fields.user] | flatten | first | tostring) as $user
    | {key: .pk, enabled: ($inactive[$user] | not), external_entity_id: $user}
  else empty end
