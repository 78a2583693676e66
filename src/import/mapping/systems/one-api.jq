# one-api and new-api: the table tokens joined with its users, or the API's list.
# detect: key remain_quota | key unlimited_quota | key expired_time status user_id
# requires: key status expired_time
# caveat: which models a user's group may call, the site's rate limits, or a subscription, which in new-api serves a user with no quota
rows
| if (.status | given) == null then error("the token has no status") else . end
| (.status | tostring) as $status
| has("model_limits_enabled") as $is_new_api
# In new-api, an enabled but empty list allows no models.
| (if .model_limits_enabled | flag then .model_limits | list elif .models | is_set then .models | list else null end) as $models
| (if .unlimited_quota | flag then null else .remain_quota | number end) as $quota
| (.user_quota | number) as $users_quota
| {
    # Postgres pads the column with spaces.
    key: (.key | given | if . then "sk-" + (trim | ltrimstr("sk-")) else . end),
    name,
    enabled: (
      ($status == "1" or $status == "4") and $models != []
      # Only -1 means never. one-api treats 0 as a time in the past.
      and (.expired_time | tostring) != "0"
      and ((has("user_status") | not) or (.user_status | tostring) == "1")
      and (.user_deleted_at | given | zero_is_never) == null
    ),
    expires_at: (.expired_time | if tostring == "-1" then null else . end),
    deleted_at: (.deleted_at // .DeletedAt),
    external_entity_id: .user_id,
    not_carried: [
      when($quota; "a quota"),
      when($users_quota; "a user's quota"),
      when((.subnet | is_set) or (.allow_ips | is_set); "a list of IP addresses"),
      when((.group | is_set) and .group != "default" and .group != "auto"; "a group of channels")
    ],
    unknown: [
      when(has("user_status") | not; "whether the key's user is disabled"),
      when($is_new_api and (has("user_deleted_at") | not); "whether the key's user is deleted"),
      when(has("user_quota") | not; "whether the key's user has quota left"),
      when(has("remain_quota") | not; "whether the key has quota left")
    ]
  }
+ if $status == "4" or ($quota and $quota <= 0) then {paused: "the key has no quota left"}
  elif $users_quota and $users_quota <= 0 then {paused: "the key's user has no quota left"}
  else null end
+ if $models and $models != [] then {allowed_models: ($models | unique)} else null end
