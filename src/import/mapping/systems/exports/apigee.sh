apigee() { curl -fsS -H "Authorization: Bearer $TOKEN" "https://apigee.googleapis.com/v1/organizations/$ORG/$1"; }
{ apigee 'apps?expand=true&includeCred=true'; apigee 'developers?expand=true'; apigee appgroups; } |
  jq -s '([(.[1].developer[]? | {(.developerId): .status}), (.[2].appGroups[]? | {(.name): .status})] | add) as $status
    | .[0] | .app[] |= . + {ownerStatus: $status[.developerId // .appGroup // ""]}'
