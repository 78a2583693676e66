# Apache APISIX: the Admin API's consumers or credentials, or a standalone file.
# detect: plugins key-auth
# caveat: the plugins of routes and services, such as a consumer-restriction

def kind:
  if startswith("limit-") or . == "ai-rate-limiting" then "a consumer's limits"
  elif . == "ip-restriction" then "a list of IP addresses"
  elif endswith("-restriction") or . == "uri-blocker" or . == "fault-injection" or . == "workflow" or . == "acl" then "permissions"
  elif test("^(key|basic|jwt|hmac|ldap)-auth$") then empty
  else other_plugin end;

rows
# The outer key is a path. For a credential, nothing else identifies the consumer.
| (.key // .id // "" | tostring | split("/") | if index("credentials") then .[index("credentials") - 1] else null end) as $consumer
| (.value // .)
| (.username // $consumer) as $owner
| (.plugins // {} | with_entries(select(.value._meta.disable != true))) as $plugins
| ($plugins["fault-injection"] | .abort != null and .abort.vars == null and (.abort.percentage // 100) == 100 and ._meta.filter == null) as $aborts
| {
    not_carried: ([($plugins | keys[] | kind), when(.group_id; "a consumer group's limits")] | unique),
    unknown: [when(.username == null; "the plugins of the credential's consumer")]
  } as $rest
| (., .credentials[]?)
| (.plugins["key-auth"] // (select(.type == "key-auth") | .config))
| select(. != null)
| {key, name: $owner, external_entity_id: $owner, enabled: ($aborts | not)} + $rest
# APISIX's source ignores this flag on a key, but whoever set it meant to disable the key.
+ if ._meta.disable then {paused: "the key is marked as disabled, which APISIX may have ignored"} else null end
