//! Resolves each row's group, once per owner.

use std::collections::HashMap;
use std::rc::Rc;

use tokio::sync::OnceCell;

use super::group_setup::{GroupSetup, ResolvedGroup};
use crate::client::{Client, ClientError, Retry};
use crate::domain::id::GroupId;
use crate::import::plan::{GroupSettings, ImportOptions};
use crate::import::rows::row::{GroupRef, Row};
use crate::wire::error::Code;

pub struct GroupResolver<'a> {
    client: &'a Client,
    retry: &'a Retry,
    /// `None` without `--create-groups`.
    setup: Option<GroupSetup<'a>>,
    by_external_id: HashMap<&'a str, Owner<'a>>,
}

#[derive(Default)]
struct Owner<'a> {
    settings: GroupSettings<'a>,
    /// Resolved by the first row that needs it.
    group: OnceCell<Option<Rc<ResolvedGroup>>>,
}

impl<'a> GroupResolver<'a> {
    pub fn new(
        client: &'a Client,
        retry: &'a Retry,
        rows: &'a [Row],
        options: &'a ImportOptions,
    ) -> Self {
        let mut by_external_id: HashMap<&str, Owner> = HashMap::new();
        for row in rows {
            if let Some(GroupRef::External(id)) = &row.group_ref {
                let owner = by_external_id.entry(id).or_default();
                if owner.settings == GroupSettings::default() {
                    owner.settings = options.group_settings_of(row);
                }
            }
        }
        Self { client, retry, setup: GroupSetup::new(client, retry, options), by_external_id }
    }

    fn parent(&self) -> Option<&GroupId> {
        self.setup.as_ref().map(|setup| setup.parent)
    }

    pub fn created(&self) -> usize {
        self.setup.as_ref().map_or(0, |setup| setup.created.get())
    }

    pub async fn resolve(
        &self,
        group_ref: &GroupRef,
    ) -> Result<Option<Rc<ResolvedGroup>>, ClientError> {
        let external_id = match group_ref {
            GroupRef::Id(id) => return Ok(Some(ResolvedGroup::unchanged(id.clone()).into())),
            GroupRef::External(id) => id.as_str(),
        };
        let Some(owner) = self.by_external_id.get(external_id) else { return Ok(None) };
        let found = owner.group.get_or_try_init(async || {
            self.prepare(external_id, owner.settings).await.map(|group| group.map(Rc::new))
        });
        Ok(found.await?.clone())
    }

    async fn look_up(&self, external_id: &str) -> Result<Option<GroupId>, ClientError> {
        self.retry.run(|| self.client.find_group(external_id)).await
    }

    async fn prepare(
        &self,
        external_id: &str,
        settings: GroupSettings<'_>,
    ) -> Result<Option<ResolvedGroup>, ClientError> {
        let mut found = self.look_up(external_id).await?;
        let Some(setup) = &self.setup else { return Ok(found.map(ResolvedGroup::unchanged)) };
        if found.is_none() {
            found = match setup.create(external_id, settings).await {
                // An earlier attempt succeeded, or a concurrent import created the group.
                Err(failure) if failure.code() == Some(Code::ExternalIdTaken) => {
                    self.look_up(external_id).await?
                }
                created => return created.map(Some),
            };
        }
        let Some(id) = found else { return Ok(None) };
        setup.reconcile(id, settings).await.map(Some)
    }

    /// With `--create-groups`, returns the resolved groups that are not under the parent. External
    /// ids share one namespace, so user 1 of this export may have matched user 1 of another system.
    pub fn outside_parent(&self) -> Vec<&GroupId> {
        let found =
            self.by_external_id.values().filter_map(|owner| Some(&owner.group.get()?.as_ref()?.id));
        found.filter(|group| self.parent().is_some_and(|parent| !group.is_within(parent))).collect()
    }

    /// Returns the groups whose keys should all be in the file. A customer whose keys were all
    /// deleted no longer appears in it, so with `--create-groups` this includes every child of the
    /// parent.
    pub async fn covered(&self, rows: &[Row]) -> Result<Vec<GroupId>, ClientError> {
        let mut covered: Vec<GroupId> = self.parent().cloned().into_iter().collect();
        for row in rows {
            match &row.group_ref {
                Some(GroupRef::Id(id)) if covered.last() != Some(id) => covered.push(id.clone()),
                _ => {}
            }
        }
        for (external_id, owner) in &self.by_external_id {
            covered.extend(match owner.group.get() {
                Some(resolved) => resolved.as_ref().map(|group| group.id.clone()),
                None => self.look_up(external_id).await?,
            });
        }
        if self.parent().is_some() {
            let all = self.client.list_groups().await?;
            let children = all
                .into_iter()
                .filter(|group| group.hierarchy.parent_group_id.as_ref() == self.parent());
            covered.extend(children.map(|group| group.id));
        }
        covered.sort_by(|a, b| a.as_str().cmp(b.as_str()));
        covered.dedup();
        Ok(covered)
    }
}
