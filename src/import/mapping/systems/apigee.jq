# Apigee: apps, listed with expand=true, each with the status of its developer or group as ownerStatus.
# detect: credentials consumerKey
# caveat: the policies of the API proxies
rows
| if .status == null then error("the app has no status: list the apps with expand=true and includeCred=true") else . end
| . as $app
| .credentials[]?
| if .status == null then error("the credential has no status") else . end
| {
    key: .consumerKey,
    name: $app.name,
    enabled: (
      $app.status == "approved" and .status == "approved" and ($app.ownerStatus // "active") == "active"
      and (.apiProducts == null or any(.apiProducts[]; .status == "approved"))
    ),
    expires_at: (.expiresAt | if tostring == "-1" then null else . end),
    # App names are unique only per developer.
    external_entity_id: ($app.appId // $app.name),
    not_carried: [when(.apiProducts | is_set; "an API product's paths and quota")],
    unknown: [
      when($app.ownerStatus == null; "whether the app's developer or group is inactive"),
      when(.apiProducts == null; "whether the key has an API product, without which Apigee refuses it")
    ]
  }
