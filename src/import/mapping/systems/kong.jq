# Kong: the Admin API's key-auths, a decK dump, or the table keyauth_credentials.
# signs: key ttl consumer | key ttl consumer_id | keyauth_credentials

# The table has a time. The API and decK have the seconds that were left, which count from now.
def expiry:
  given
  | if tostring | test("^-?[0-9]+$") | not then .
    elif tonumber == 0 then null
    else now + tonumber | floor end;

def credential($consumer):
  (.consumer | if type == "object" then .username // .id else . end) as $own
  | {key, expires_at: (.ttl | expiry), external_entity_id: ($consumer // $own // .consumer_id)};

(objects | select(has("consumers")) | .keyauth_credentials[]? | credential(null)),
(rows
  | if has("key") then credential(.username | given)
    else (.username // .custom_id // .id) as $consumer | .keyauth_credentials[]? | credential($consumer) end)
