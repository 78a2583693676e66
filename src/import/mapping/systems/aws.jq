# Amazon API Gateway: `get-api-keys --include-values`, or the key CSV.
# signs: value enabled createdDate | value stageKeys | id type value name | key usagePlanIds
rows
| if .type == "API_KEY" and .enabled == null then
    error("get-usage-plan-keys does not say which keys are disabled: export with get-api-keys --include-values")
  elif (.value // .key) == null then error("get-api-keys needs --include-values")
  else {key: (.value // .key), name, enabled, external_entity_id: .customerId} end
