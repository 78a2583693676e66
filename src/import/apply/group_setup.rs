//! Under `--create-groups`, creates an owner's group with the file's name, models and budgets, or
//! reconciles an existing group with them. This precedes the owner's keys, so that none of them works
//! without those restrictions.

use std::cell::Cell;

use tokio::sync::OnceCell;

use super::budgets::{BudgetSender, ReconciledBudgets};
use crate::client::{Client, ClientError, Retry};
use crate::domain::group::Model;
use crate::domain::id::GroupId;
use crate::domain::money::{Budget, CreditTarget};
use crate::import::plan::{GroupSettings, ImportOptions};
use crate::wire::group::{GroupView, Metadata};
use crate::wire::group_request::{GroupChange, NewGroup, NewHierarchy};

/// A row's group, and how much of the file's settings it has.
pub struct ResolvedGroup {
    pub id: GroupId,
    /// The file's list of models, if the group has others too.
    pub unenforced_models: Option<Vec<String>>,
    pub budgets: Vec<Budget>,
    pub lacks_exhausted_budget: bool,
    /// Whether this run changed an existing group. The first row to use it takes this and `notes`.
    pub is_changed: Cell<bool>,
    pub notes: Cell<Vec<String>>,
}

impl ResolvedGroup {
    /// A group to which the import applies no settings.
    pub fn unchanged(id: GroupId) -> Self {
        Self::new(id, ReconciledBudgets::default())
    }

    fn new(id: GroupId, reconciled: ReconciledBudgets) -> Self {
        Self {
            id,
            unenforced_models: None,
            budgets: reconciled.budgets,
            lacks_exhausted_budget: reconciled.lacks_exhausted,
            is_changed: reconciled.is_changed.into(),
            notes: reconciled.notes.into(),
        }
    }
}

pub struct GroupSetup<'a> {
    client: &'a Client,
    retry: &'a Retry,
    options: &'a ImportOptions,
    pub parent: &'a GroupId,
    parent_slugs: OnceCell<Vec<String>>,
    pub created: Cell<usize>,
}

impl<'a> GroupSetup<'a> {
    /// `None` without `--create-groups`.
    pub fn new(client: &'a Client, retry: &'a Retry, options: &'a ImportOptions) -> Option<Self> {
        let parent = options.group.as_ref().filter(|_| options.create_groups)?;
        let (parent_slugs, created) = Default::default();
        Some(Self { client, retry, options, parent, parent_slugs, created })
    }

    fn budgets(&self) -> BudgetSender<'_> {
        BudgetSender { client: self.client, retry: self.retry, sync: self.options.sync }
    }

    async fn parent_slugs(&self) -> Result<&Vec<String>, ClientError> {
        let slugs = self.parent_slugs.get_or_try_init(async || {
            let parent = self.retry.run(|| self.client.get_group(self.parent)).await?;
            Ok(parent.slugs().cloned().collect())
        });
        slugs.await
    }

    pub async fn create(
        &self,
        external_id: &str,
        settings: GroupSettings<'_>,
    ) -> Result<ResolvedGroup, ClientError> {
        let inherits = self.options.inherit_models && settings.models.is_none();
        let all = if inherits { &Vec::new() } else { self.parent_slugs().await? };
        let is_listed = |slug: &&String| settings.models.is_none_or(|list| list.contains(slug));
        let listed: Vec<Model> = all.iter().filter(is_listed).map(Model::unlimited).collect();
        // A group cannot be created without models, so it gets one that is then removed.
        let placeholder = all.first().filter(|_| listed.is_empty()).map(Model::unlimited);
        let needs_emptying = placeholder.is_some();
        let request = NewGroup {
            inherit_models: inherits.then_some(true),
            metadata: Metadata {
                name: settings.name.cloned(),
                external_entity_id: external_id.to_owned(),
            },
            models: Vec::from_iter(listed.into_iter().chain(placeholder)),
            hierarchy: NewHierarchy {
                limit_enforcement: None,
                parent_group_id: Some(self.parent.to_string()),
            },
            plan_group_id: None,
            prices: Vec::new(),
            budgets: settings.budgets.iter().map(|source| source.budget).collect(),
            enabled: None,
        };
        let group = self.retry.run(|| self.client.create_group(&request)).await?;
        self.created.set(self.created.get() + 1);
        if needs_emptying {
            self.keep_only(&group, &[]).await?;
        }
        self.budgets()
            .record_initial_spend(&CreditTarget::Group(group.id.clone()), settings.budgets)
            .await?;
        Ok(ResolvedGroup::new(
            group.id,
            ReconciledBudgets { budgets: group.budgets, ..Default::default() },
        ))
    }

    pub async fn reconcile(
        &self,
        id: GroupId,
        settings: GroupSettings<'_>,
    ) -> Result<ResolvedGroup, ClientError> {
        if settings.models.is_none() && settings.budgets.is_empty() {
            return Ok(ResolvedGroup::unchanged(id));
        }
        let group = self.retry.run(|| self.client.get_group(&id)).await?;
        let target = CreditTarget::Group(id.clone());
        let mut result =
            self.budgets().reconcile(&target, settings.budgets, &group.budgets).await?;
        let mut unenforced =
            settings.models.filter(|list| group.slugs().any(|slug| !list.contains(slug)));
        if let Some(list) = unenforced
            && self.may_narrow(&group).await?
        {
            self.keep_only(&group, list).await?;
            (unenforced, result.is_changed) = (None, true);
            result.notes.push("this key's group has been given the file's models".to_owned());
        }
        Ok(ResolvedGroup {
            unenforced_models: unenforced.cloned(),
            ..ResolvedGroup::new(id, result)
        })
    }

    /// As with keys, `--sync` restricts only a group that has no list of its own.
    async fn may_narrow(&self, group: &GroupView) -> Result<bool, ClientError> {
        let parents = self.parent_slugs().await?;
        let has_all = parents.iter().all(|slug| group.allows(slug));
        if self.options.sync && (group.inherit_models || has_all) {
            return Ok(true);
        }
        // An interrupted run can leave a group with its placeholder model, and no keys.
        let is_placeholder = group.id.parent().as_ref() == Some(self.parent)
            && !group.inherit_models
            && group.slugs().eq(parents.first());
        Ok(is_placeholder && self.client.list_keys(&group.id).await?.is_empty())
    }

    /// Removes the group's models that are not in `list`. The others keep their limits.
    async fn keep_only(&self, group: &GroupView, list: &[String]) -> Result<(), ClientError> {
        let kept = group.slugs().filter(|slug| list.contains(slug)).map(|slug| {
            let own = group.models.iter().find(|model| model.slug == *slug);
            own.cloned().unwrap_or_else(|| Model::unlimited(slug))
        });
        let change: GroupChange = GroupChange {
            models: Some(kept.collect()),
            inherit_models: group.inherit_models.then_some(false),
            ..GroupChange::default()
        };
        self.retry.run(|| self.client.update_group(&group.id, &change)).await.map(drop)
    }
}
