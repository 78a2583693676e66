plans=$(aws apigateway get-usage-plans --output json | jq -c '.items[]' | while read -r plan; do
  aws apigateway get-usage-plan-keys --output json --usage-plan-id "$(printf %s "$plan" | jq -r .id)" |
    jq -c --argjson plan "$plan" '.items[] | {id, $plan}'
done)
{ aws apigateway get-api-keys --include-values --output json; printf %s "$plans"; } |
  jq -s '(reduce .[1:][] as $in ({}; .[$in.id] += [$in.plan])) as $plans
    | .[0] | .items[] |= . + {usagePlans: ($plans[.id] // [])}'
