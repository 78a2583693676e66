# Amazon API Gateway: `get-api-keys --include-values` with each key's usagePlans, or the key CSV.
# detect: value enabled createdDate | value stageKeys | id type value name | key usagePlanIds
# caveat: how much of a usage plan's quota is spent, or the authorizers and policies of its stages
rows
| if .type == "API_KEY" and .enabled == null then
    error("get-usage-plan-keys does not show which keys are disabled: export with get-api-keys --include-values")
  elif (.value // .key) == null then error("get-api-keys needs --include-values")
  else . end
| {key: (.value // .key), name, enabled, external_entity_id: .customerId}
+ if .usagePlans == null then {unknown: ["whether the key is in a usage plan, and that plan's limits"]}
  else {
    # A key can call only the stages of its usage plans, or its legacy stageKeys.
    disabled: ([.usagePlans[].apiStages[]?, .stageKeys[]?] == []),
    not_carried: [
      when(any(.usagePlans[]; .quota); "a quota"),
      when(any(.usagePlans[]; .throttle or any(.apiStages[]?; .throttle | is_set)); "a usage plan's throttle")
    ]
  } end
