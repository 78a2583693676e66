# Kong: the Admin API's key-auths, a decK dump, or the table keyauth_credentials with its joins.
# detect: key ttl consumer | key ttl consumer_id | keyauth_credentials
# caveat: which keys are restricted by global plugins and by those of routes, services and consumer groups, such as an acl

# In the table, ttl is a timestamp, and in `kong config db_export` a Unix time. In the Admin API and
# decK it is the seconds remaining, counted here from now. Kong's maximum ttl is 100,000,000
# seconds.
def expiry:
  given
  | if tostring | test("^-?[0-9]+$") | not then .
    elif tonumber == 0 then null
    elif tonumber > 1000000000 then tonumber
    else now + tonumber | floor end;

def kind:
  if contains("rate-limiting") or contains("ratelimiting") or . == "request-size-limiting" then "a consumer's limits"
  elif . == "ip-restriction" then "a list of IP addresses"
  elif . == "request-termination" or . == "acl" then "permissions"
  else other_plugin end;

def refuses_all:
  .name == "request-termination" and .enabled != false and .route == null and .service == null and .config.trigger == null;

# The effect of a consumer's plugins and groups on its keys.
def checks($is_terminated; $plugins): {
  disabled: $is_terminated,
  not_carried: ([($plugins[] | kind), when(.acls | is_set; "permissions"), when(.groups | is_set; "a consumer group's limits")] | unique)
};

def joined_checks:
  if has("consumer_terminated") then checks(.consumer_terminated | flag; .consumer_plugins | list)
  else {unknown: ["whether a plugin refuses or limits the key's consumer"]} end;

def credential($consumer):
  (.consumer | if type == "object" then .username // .id else . end) as $own
  | {key, expires_at: (.ttl | expiry), external_entity_id: ($consumer // $own // .consumer_id)};

(objects | select(has("consumers"))
  | if any((.plugins[]? | select(.consumer or .consumer_group)), .consumer_groups[]?.plugins[]?; refuses_all) then
      error("a request-termination plugin is declared outside its consumer: move it under the consumer, or export the table")
    else
      (del(.consumers) | .. | objects | .plugins | arrays[] | select(.consumer and .enabled != false) | {not_carried: [.name | kind]}
        | select(.not_carried != [])),
      (.acls[]? | {not_carried: ["permissions"]}),
      (.keyauth_credentials[]? | credential(null) + joined_checks)
    end),
(rows
  | if has("key") then credential(.username | given) + joined_checks
    else
      (.username // .custom_id // .id) as $consumer
      | checks(any(.plugins[]?; refuses_all); [.plugins[]? | select(.enabled != false) | .name]) as $checks
      | .keyauth_credentials[]? | credential($consumer) + $checks
    end)
