//! Renders groups and their usage as text.

use std::collections::HashMap;

use crate::cli::limits::format_limit;
use crate::cli::money::format_budgets;
use crate::cli::output::{columns, table};
use crate::domain::id::GroupId;
use crate::domain::limits::Limit;
use crate::wire::group::{GroupSummary, GroupView};
use crate::wire::usage::{GroupUsage, LimitUsage};

const BAR_WIDTH: usize = 20;

type GroupsById<'a> = HashMap<&'a str, &'a GroupSummary>;
type Children<'a> = HashMap<Option<&'a str>, Vec<&'a GroupSummary>>;

pub fn tree(groups: &[GroupSummary]) -> Vec<String> {
    let mut children = Children::new();
    for group in groups {
        let parent = group.hierarchy.parent_group_id.as_ref().map(GroupId::as_str);
        children.entry(parent).or_default().push(group);
    }
    for siblings in children.values_mut() {
        siblings.sort_by_key(|group| &group.metadata.external_entity_id);
    }
    let by_id = GroupsById::from_iter(groups.iter().map(|group| (group.id.as_str(), group)));
    let mut rows = Vec::new();
    add_branches(&children, &by_id, None, "", &mut rows);
    table(["GROUP", "ID", "MODE", "MODELS", "NAME"], rows)
}

fn add_branches(
    children: &Children,
    by_id: &GroupsById,
    parent: Option<&str>,
    indent: &str,
    rows: &mut Vec<[String; 5]>,
) {
    let siblings = children.get(&parent).map_or(&[][..], Vec::as_slice);
    for (index, group) in siblings.iter().enumerate() {
        let (branch, child_indent) = match parent {
            None => ("", ""),
            Some(_) if index + 1 == siblings.len() => ("└── ", "    "),
            Some(_) => ("├── ", "│   "),
        };
        let planned = match group.plan_group_id.as_ref().map(|id| by_id.get(id.as_str())) {
            Some(Some(plan)) => format!(" + plan {}", plan.metadata.external_entity_id),
            Some(None) => " + a deleted plan".to_owned(),
            None => String::new(),
        };
        let paused = if group.enabled { "" } else { " (paused)" };
        let inherited = if group.inherit_models { " + parent's" } else { "" };
        rows.push([
            format!("{indent}{branch}{}{paused}", group.metadata.external_entity_id),
            group.id.to_string(),
            group.hierarchy.limit_enforcement.to_string().to_lowercase(),
            format!("{}{planned}{inherited}", group.models.len()),
            group.metadata.name.clone().unwrap_or_default(),
        ]);
        add_branches(
            children,
            by_id,
            Some(group.id.as_str()),
            &format!("{indent}{child_indent}"),
            rows,
        );
    }
}

pub fn details(group: &GroupView, ancestors: &[GroupView], plans: &[GroupView]) -> Vec<String> {
    let name_of = |id: &GroupId| match ancestors.iter().chain(plans).find(|it| it.id == *id) {
        _ if *id == group.id => "this group".to_owned(),
        Some(other) => format!("{} ({id})", other.metadata.external_entity_id),
        None => id.to_string(),
    };
    let plan_name = |id: &GroupId| {
        let is_readable = plans.iter().any(|plan| plan.id == *id);
        if is_readable { name_of(id) } else { format!("{id} (deleted, or cannot be read)") }
    };
    let paused_by = std::iter::once(group).chain(ancestors).find(|group| !group.enabled);
    let fields = [
        ("id", Some(group.id.to_string())),
        ("external id", Some(group.metadata.external_entity_id.clone())),
        ("name", group.metadata.name.clone()),
        ("parent", group.hierarchy.parent_group_id.as_ref().map(name_of)),
        ("plan", group.plan_group_id.as_ref().map(plan_name)),
        ("mode", Some(group.hierarchy.limit_enforcement.to_string().to_lowercase())),
        ("inherits", group.inherit_models.then(|| "its parent's models".to_owned())),
        ("own budgets", format_budgets(&group.budgets)),
        ("paused by", paused_by.map(|paused| name_of(&paused.id))),
        ("created", Some(group.created_at.to_string())),
    ];
    let fields = fields.into_iter().filter_map(|(label, value)| Some([label.to_owned(), value?]));

    let mut limits = Vec::new();
    for model in &group.effective_models {
        if model.rate_limits.is_empty() && model.usage_limits.is_empty() {
            limits.push([model.slug.clone(), "no limit".to_owned(), String::new()]);
        }
        for limit in model.rate_limits.iter().chain(&model.usage_limits) {
            limits.push([
                model.slug.clone(),
                format_limit(&limit.limit),
                name_of(&limit.source_group),
            ]);
        }
    }
    [columns(fields), vec![String::new()], table(["MODEL", "LIMIT", "FROM"], limits)].concat()
}

pub fn usage(usage: &GroupUsage) -> Vec<String> {
    if usage.usage.is_empty() {
        return vec![format!("{} has no usage limits", usage.customer_id)];
    }
    let row = |slug: &String, &LimitUsage { kind, unit, threshold, current_usage, reset_at }| {
        let used = current_usage.unwrap_or(0);
        let share = if threshold == 0 { 1.0 } else { used as f64 / threshold as f64 };
        let filled = ((share * BAR_WIDTH as f64) as usize).min(BAR_WIDTH);
        [
            slug.clone(),
            "█".repeat(filled) + &"░".repeat(BAR_WIDTH - filled),
            format!("{:.0}%", (share * 100.0).floor()),
            format!("{used} of {}", format_limit(&Limit { kind, unit, threshold })),
            reset_at.map(|time| format!("resets {time}")).unwrap_or_default(),
        ]
    };
    columns(
        usage
            .usage
            .iter()
            .flat_map(|(slug, limits)| limits.iter().map(move |limit| row(slug, limit))),
    )
}
