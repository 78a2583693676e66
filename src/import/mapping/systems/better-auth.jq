# better-auth: the table apikey.
# detect: key start prefix expiresAt | key referenceId expiresAt | key refillInterval | key rateLimitEnabled
# requires: key enabled expiresAt
# caveat: the plugin's options, which can add a validator or turn all rate limits off
rows
# With disableKeyHashing the key column is plaintext, and so begins with the start column.
| (.start | given) as $start
| (.remaining | number) as $remaining
| (if (.rateLimitEnabled | flag) and (.rateLimitMax | is_set) then .rateLimitTimeWindow | number else null end) as $window
| (if $window == 1000 then "SECOND" elif $window == 60000 then "MINUTE" elif $window == 86400000 then "DAY" else null end) as $unit
| (if $start != null and (.key | startswith($start)) then {key} else {digest: .key, scheme: "sha256"} end)
+ {
    name,
    enabled,
    expires_at: .expiresAt,
    external_entity_id: ((.referenceId | given) // .userId),
    not_carried: [
      when($remaining; "a quota"),
      when($window and $unit == null; "a limit in another window"),
      when(.permissions | is_set; "permissions")
    ],
    unknown: [
      when(has("remaining") | not; "whether the key has uses left"),
      when(has("rateLimitEnabled") | not; "the key's rate limit")
    ]
  }
+ if $remaining and $remaining <= 0 and ((.refillAmount | number) > 0 and (.refillInterval | number) > 0 | not)
  then {paused: "the key has no uses left"} else null end
+ if $unit then
    # The library allows the first request of a window even if the maximum is 0.
    [{type: "REQUEST", unit: $unit, threshold: ([(.rateLimitMax | number), 1] | max)}]
    | if $unit == "DAY" then {usage_limits: .} else {rate_limits: .} end
  else null end
