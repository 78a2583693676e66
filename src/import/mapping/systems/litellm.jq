# LiteLLM: the table LiteLLM_VerificationToken, joined with each key's team and user.
# detect: token key_name | token key_alias | token spend blocked
# requires: token blocked expires
# caveat: the proxy's configuration, or the budgets of team members and end users

# Null if the list allows every model.
def model_list:
  list
  | if . == [] or . - ["*", "all-proxy-models", "all-team-models"] != . then null
    else . - ["no-default-models"] end;

def has_wildcard: contains(["*"]);

def matches($pattern):
  if $pattern | contains("*") then
    ($pattern | split("*")) as $parts | startswith($parts[0]) and endswith($parts[-1]) and (. as $name | all($parts[]; inside($name)))
  else . == $pattern end;

# The intersection of two model lists. Wildcards remain only if both lists have them.
def both($other):
  if . == null then $other
  elif $other == null then .
  elif has_wildcard | not then map(select(. as $name | any($other[]; . as $pattern | $name | matches($pattern))))
  elif $other | has_wildcard then .
  else . as $own | $other | both($own) end;

# An entry of allowed_routes is the name of a route group, a path or a path prefix.
def calls_models:
  startswith("llm_api_routes")
  or test("^(openai|anthropic|google|litellm_native|mapped_pass_through|passthrough)_routes"
    + "|^/?(v1|v1beta|v2|chat|v1/chat|engines)?/?[*]?$"
    + "|^/(openai|anthropic|azure|bedrock|cohere|gemini|mistral|vertex.ai|vllm)"
    + "|/(completions|embeddings|responses|messages|images|audio|videos|moderations|rerank|realtime|batches|ocr)|enerateContent");

def spent($spend; $budget): $budget and ($spend | number // 0) >= $budget;

def limit($type): number | values | {type: $type, unit: "MINUTE", threshold: .};

def models($personal):
  (if $personal then .user_models else .team_models end | model_list) as $owners
  | (.models | model_list) as $own
  | $own | both($owners) | values
  | if . == [] then {enabled: false}
    elif create_groups and with_limits and $owners and ($owners | has_wildcard | not) then
      {group_models: ($owners | unique)},
      when($own; {allowed_models: (if $own | has_wildcard then . else $own end | unique)})
    elif has_wildcard then {not_carried: ["a list of models with a wildcard"]}
    else {allowed_models: unique} end;

def group: select(create_groups) | {group_name: .team_alias};

# Null if Keyward has no such window.
def budget_unit:
  given // "none"
  | {"none": "TOTAL", "1d": "DAY", "24h": "DAY", "1440m": "DAY", "86400s": "DAY", "daily": "DAY",
     "30d": "MONTH", "720h": "MONTH", "1mo": "MONTH", "monthly": "MONTH"}[ascii_downcase];

# Yields nothing if Keyward has no equivalent.
def budget($amount; $spend; $duration; $reset):
  select($amount >= 0 and $amount < 1e12)
  | $duration | budget_unit | values
  | {unit: ., amount: $amount, spent: $spend, resets_at: $reset};

def require(condition; message): if condition then . else error(message) end;

# A key with no duration of its own is reset with its tier.
def key_budget($amount):
  require(has("spend") and has("budget_duration"); "--with-budgets needs the columns spend and budget_duration")
  | if (.budget_duration | is_set) or (any_set("budget_id tier_max_budget") | not) then budget($amount; .spend; .budget_duration; .budget_reset_at)
    else require(has("tier_budget_duration"); "--with-budgets needs the column tier_budget_duration")
      | budget($amount; .spend; .tier_budget_duration; .tier_budget_reset_at) end;

def owner_budget($personal; $amount):
  if $personal then
    require(has("user_spend") and has("user_budget_duration"); "--with-budgets needs the columns user_spend and user_budget_duration")
    | budget($amount; .user_spend; .user_budget_duration; .user_budget_reset_at)
  else
    require(has("team_spend") and has("team_budget_duration"); "--with-budgets needs the columns team_spend and team_budget_duration")
    | budget($amount; .team_spend; .team_budget_duration; .team_budget_reset_at)
  end;

# Most columns are empty for most keys, so each of these functions first tests all of its columns
# with any_set, which is much faster than parsing each one.
def budgets($personal):
  select(any_set("max_budget tier_max_budget user_max_budget team_max_budget"))
  | ((.max_budget | number) // (.tier_max_budget | number)) as $own
  | (if $personal then .user_max_budget else .team_max_budget end | number) as $owners
  | (if $personal then "user" else "team" end) as $owner
  | [when(with_budgets and $own; key_budget($own))] as $for_key
  | [when(with_budgets and create_groups and $owners; owner_budget($personal; $owners))] as $for_group
  | if $for_group != [] then {group_budgets: $for_group} else
      when($owners; {not_carried: ["a \($owner)'s budget"]}),
      when(spent(if $personal then .user_spend else .team_spend end; $owners); {paused: "the budget of the key's \($owner) is spent"})
    end,
    if $for_key != [] then {budgets: $for_key} else
      when($own; {not_carried: ["a budget in money"]}),
      when(spent(.spend; $own); {paused: "the key has spent its budget"})
    end;

def rates:
  select(any_set("rpm_limit tpm_limit"))
  | [(.rpm_limit | limit("REQUEST")), (.tpm_limit | limit("TOKEN"))]
  | {rate_limits: .}, when(any(.[]; .threshold == 0); {paused: "the key has a rate limit of 0"});

def metadata:
  .metadata | values | tostring
  | when(contains("pm_limit\""); {not_carried: ["a limit for one model"]}),
    when(contains("\"guardrails\""); {not_carried: ["guardrails"]}),
    when(contains("\"enforced_params\""); {not_carried: ["required parameters"]});

def others:
  select((.user_scim_active | is_set) or any_set("team_blocked project_blocked key_type allowed_routes grace_token
    model_max_budget budget_limits team_limit user_limit organization_id owner_organization_id project_id budget_id
    max_parallel_requests tpd_limit permissions object_permission_id access_group_ids policies"))
  | (.allowed_routes | list) as $routes
  | when(
      (.team_blocked | flag) or (.project_blocked | flag) or (.user_scim_active | flag) == false
      or .key_type == "management" or .key_type == "read_only" or ($routes != [] and (any($routes[]; calls_models) | not));
      {enabled: false}),
    when((.max_parallel_requests | number) == 0; {paused: "the key may make 0 requests at a time"}),
    # LiteLLM ignores an organisation's budget of 0.
    when(spent(.organization_spend; .organization_max_budget | number | if . and . > 0 then . else null end);
      {paused: "the budget of the key's organisation is spent"}),
    # An export of keys in their rotation grace period has the old hash in the new key's row.
    when(.grace_token | is_set; {digest: .grace_token, valid_until: .grace_until}),
    {
      not_carried: [
        when((.model_max_budget | is_set) or (.budget_limits | is_set); "a budget in money"),
        when(.team_limit | is_set; "a team's limits"),
        when(.user_limit | is_set; "a user's limits"),
        when((.organization_id | is_set) or (.owner_organization_id | is_set); "an organisation's limits"),
        when(.project_id | is_set; "a project's limits"),
        when(.budget_id | is_set; "a budget tier's limits"),
        when(.max_parallel_requests | is_set; "a limit on parallel requests"),
        when(.tpd_limit | is_set; "a limit in another window"),
        when($routes != [] and all($routes[]; . != "llm_api_routes"); "a list of routes"),
        when((.permissions | is_set) or (.object_permission_id | is_set) or (.access_group_ids | is_set); "permissions"),
        when(.policies | is_set; "guardrails")
      ],
      unknown: [
        when((.budget_id | is_set) and (has("tier_max_budget") | not); "whether the key has spent its tier's budget"),
        when(any_set("organization_id owner_organization_id") and (has("organization_spend") and has("organization_max_budget") | not);
          "whether the key's organisation is over its budget"),
        when((.project_id | is_set) and (has("project_blocked") | not); "whether the key's project is blocked")
      ]
    };

if .token? // false then . else
  rows | if type == "string" then error("the list has only hashes and does not show which keys are blocked: export the table") else . end
end
# Skip the sessions of LiteLLM's admin UI.
| select(.team_id != "litellm-dashboard")
| (.team_id | given) as $team
# A user's models and budget apply only to keys that have no team.
| ($team == null and (.user_id | is_set)) as $personal
| reduce (models($personal), group, rates, budgets($personal), others, metadata) as $part (
    {
      digest: .token,
      scheme: "sha256",
      name: .key_alias,
      blocked,
      expires_at: .expires,
      external_entity_id: ($team // .user_id),
      unknown: (
        if has("max_budget") and has("models") then [] else ["the key's own models and budget"] end
        + if $personal then if has("user_max_budget") then [] else ["the models and budget of the key's user"] end
          elif $team == null or (has("team_blocked") and has("team_spend") and has("team_max_budget") and has("team_models")) then []
          else ["whether the key's team is blocked or over its budget, and which models it may call"] end
      )
    };
    . + $part + {not_carried: (.not_carried + $part.not_carried), unknown: (.unknown + $part.unknown)}
  )
