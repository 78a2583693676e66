# Apigee: apps, listed with expand=true.
# signs: credentials consumerKey
rows
| if .status == null then error("the app has no status: list the apps with expand=true and includeCred=true") else . end
| . as $app
| .credentials[]?
| if .status == null then error("the credential has no status") else . end
| {
    key: .consumerKey,
    name: $app.name,
    enabled: ($app.status == "approved" and .status == "approved"),
    expires_at: (.expiresAt | if tostring == "-1" then null else . end),
    # Two developers' apps can have one name.
    external_entity_id: ($app.appId // $app.name)
  }
