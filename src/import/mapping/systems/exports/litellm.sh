psql "$DB" --csv <<'SQL'
select k.*, t.blocked or (k.team_id is not null and t.team_id is null) as team_blocked,
  t.models as team_models, t.spend as team_spend, t.max_budget as team_max_budget, t.team_alias,
  t.budget_duration as team_budget_duration, t.budget_reset_at as team_budget_reset_at,
  translate(concat(t.rpm_limit, t.tpm_limit, t.max_parallel_requests, to_jsonb(t)->>'tpd_limit',
    to_jsonb(t)->>'budget_limits', to_jsonb(t)->>'model_max_budget'), '{}[]', '') as team_limit,
  u.models as user_models, u.spend as user_spend, u.max_budget as user_max_budget,
  u.budget_duration as user_budget_duration, u.budget_reset_at as user_budget_reset_at,
  translate(concat(u.rpm_limit, u.tpm_limit, u.max_parallel_requests,
    to_jsonb(u)->>'budget_limits'), '{}[]', '') as user_limit,
  u.metadata->>'scim_active' as user_scim_active, b.max_budget as tier_max_budget,
  b.budget_duration as tier_budget_duration, b.budget_reset_at as tier_budget_reset_at,
  o.spend as organization_spend, ob.max_budget as organization_max_budget,
  coalesce(k.organization_id, t.organization_id) as owner_organization_id, p.blocked as project_blocked
from "LiteLLM_VerificationToken" k
left join "LiteLLM_TeamTable" t on t.team_id = k.team_id
left join "LiteLLM_UserTable" u on u.user_id = k.user_id
left join "LiteLLM_BudgetTable" b on b.budget_id = k.budget_id
left join "LiteLLM_OrganizationTable" o on o.organization_id = coalesce(k.organization_id, t.organization_id)
left join "LiteLLM_BudgetTable" ob on ob.budget_id = o.budget_id
left join "LiteLLM_ProjectTable" p on p.project_id = k.project_id
SQL
