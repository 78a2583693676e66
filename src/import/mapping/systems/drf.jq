# Django REST framework's tokens: the table authtoken_token joined with is_active, or dumpdata.
# detect: pk model user created | key created user_id | key username is_active
# requires: key
# slurp: users and their tokens are separate rows
# caveat: the permissions and throttles of the application's views

def unknown($is_known): [when($is_known | not; "whether the token's user is active")];

[rows]
| (map(.fields.is_active as $active | select($active != null) | (.pk, .fields.username, .fields.email) | values | {key: tojson, value: $active})
  # Sort inactive users last, so that they win over any other entry with the same id.
  | sort_by(.value | not) | from_entries) as $active
| .[]
| if has("model") | not then
    {key, is_active, name: .username, external_entity_id: ((.user_id | given) // .user // .username), unknown: unknown(has("is_active"))}
  elif .model == "authtoken.token" then
    ([.fields.user] | flatten | first) as $user
    | $active[$user | tojson] as $is_active
    | {key: .pk, enabled: ($is_active != false), external_entity_id: ($user | tostring), unknown: unknown($is_active != null)}
  else empty end
