//! [`Client`], with one method per API operation. No other client module knows the routes.

use anyhow::Result;
use futures_util::{Stream, TryStreamExt, stream};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::StatusCode;
use secrecy::SecretString;
use serde::Serialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::Value;

use super::address::Address;
use super::error::ClientError;
use super::pagination::next_cursor;
use super::private_key::PrivateKey;
use super::retry::Retry;
use super::transport::{JSON, Transport, to_json};
use crate::domain::id::GroupId;
use crate::domain::ledger::DailyTotal;
use crate::domain::money::{Credit, CreditTarget};
use crate::domain::prefix::Prefix;
use crate::wire::credit::NewCredit;
use crate::wire::group::{GroupSummary, GroupView};
use crate::wire::group_request::{GroupChange, NewGroup};
use crate::wire::json::Done;
use crate::wire::key::{FoundKey, KeyPrefix, KeyView, MintedKey};
use crate::wire::key_request::{Adoption, KeyChange, NewKey, Registration};
use crate::wire::ledger::{EventPage, EventQuery, TotalQuery};
use crate::wire::page::Page;
use crate::wire::status::{GroupBudgets, KeyStatus, StatusRequest};
use crate::wire::usage::{GroupUsage, UsageReport};
use crate::wire::verdict::{Verdict, VerifyRequest};

pub struct Client {
    http: Transport,
}

impl Client {
    pub fn new(address: Address, credential: &str) -> Result<Self> {
        Ok(Self { http: Transport::new(address, credential)? })
    }

    /// The API's base URL, without a trailing slash.
    pub fn url(&self) -> &str {
        self.http.base()
    }

    pub async fn health(&self) -> Result<(), ClientError> {
        self.http.get_from_root::<IgnoredAny>("healthz").await.map(drop)
    }

    /// Fetches the server's OpenAPI document.
    pub async fn spec(&self) -> Result<Value, ClientError> {
        self.http.get_from_root("v1/spec").await
    }

    pub async fn verify(&self, request: &VerifyRequest) -> Result<Verdict, ClientError> {
        self.verify_as(request).await
    }

    /// Like [`Self::verify`], for a caller that parses the verdict in its own way.
    pub async fn verify_as<T: DeserializeOwned>(
        &self,
        request: &VerifyRequest,
    ) -> Result<T, ClientError> {
        self.http.post_with_resend("verify", request).await
    }

    /// Looks up a key's owner and validity, without counting against any limit.
    pub async fn identify(&self, key: &SecretString) -> Result<Verdict, ClientError> {
        self.verify(&VerifyRequest::identify(key.clone())).await
    }

    /// The response is parsed, so that a 200 from something in front of Keyward is not a success.
    pub async fn report(&self, report: &UsageReport) -> Result<(), ClientError> {
        self.http.post::<Done>("usage", report).await.map(drop)
    }

    pub async fn create_group(
        &self,
        group: &NewGroup<impl Serialize>,
    ) -> Result<GroupView, ClientError> {
        self.http.post("groups", group).await
    }

    pub async fn list_groups(&self) -> Result<Vec<GroupSummary>, ClientError> {
        self.all_pages("groups?").await
    }

    /// Every group in full, which for a large workspace is too much to collect.
    pub fn group_pages(&self) -> impl Stream<Item = Result<Vec<GroupView>, ClientError>> {
        self.pages("groups?")
    }

    pub async fn get_group(&self, id: &GroupId) -> Result<GroupView, ClientError> {
        self.http.get(&format!("groups/{id}")).await
    }

    /// Finds a group by its external id. If an intermediary strips the query string, the server
    /// lists every group instead, so the response is checked against the request.
    pub async fn find_group(&self, external_id: &str) -> Result<Option<GroupId>, ClientError> {
        let page: Page<GroupView> = self
            .http
            .get(&format!("groups?external_entity_id={}", percent_encode(external_id)))
            .await?;
        if page.items.iter().any(|group| group.metadata.external_entity_id != external_id) {
            return Err(ClientError::QueryStripped);
        }
        Ok(page.items.into_iter().next().map(|group| group.id))
    }

    pub async fn update_group(
        &self,
        id: &GroupId,
        change: &GroupChange<impl Serialize>,
    ) -> Result<GroupView, ClientError> {
        self.http.patch(&format!("groups/{id}"), change).await
    }

    /// Returns the raw response, which the CLI prints.
    pub async fn delete_group(&self, id: &GroupId) -> Result<Value, ClientError> {
        self.http.delete(&format!("groups/{id}")).await
    }

    pub async fn get_usage(&self, id: &GroupId) -> Result<GroupUsage, ClientError> {
        self.http.get(&format!("groups/{id}/usage")).await
    }

    pub async fn get_budgets(&self, id: &GroupId) -> Result<GroupBudgets, ClientError> {
        self.http.get(&format!("groups/{id}/budgets")).await
    }

    pub async fn add_credit(&self, credit: &NewCredit) -> Result<Credit, ClientError> {
        self.http.post("credits", credit).await
    }

    pub async fn list_credits(&self, target: &CreditTarget) -> Result<Vec<Credit>, ClientError> {
        let filter = match target {
            CreditTarget::Group(id) => format!("group_id={id}"),
            CreditTarget::Key(prefix) => format!("prefix={}", percent_encode(prefix.as_str())),
        };
        self.all_pages(&format!("credits?{filter}&")).await
    }

    pub async fn key_status(&self, key: SecretString) -> Result<KeyStatus, ClientError> {
        self.http.post_with_resend("api_keys/status", &StatusRequest { key }).await
    }

    pub async fn key_status_by_prefix(&self, prefix: &Prefix) -> Result<KeyStatus, ClientError> {
        self.http.get(&format!("api_keys/status?prefix={}", percent_encode(prefix.as_str()))).await
    }

    pub async fn mint(
        &self,
        group: &GroupId,
        key: &NewKey<impl Serialize>,
    ) -> Result<MintedKey, ClientError> {
        self.http.post(&format!("groups/{group}/api_keys"), key).await
    }

    pub async fn register(
        &self,
        signer: &PrivateKey,
        group: &GroupId,
        registration: &Registration<impl Serialize>,
    ) -> Result<(), ClientError> {
        self.register_verbatim(signer, group, to_json(registration)?, JSON).await
    }

    /// Registers a key from a pre-serialized body, to test whether its bytes arrive unchanged.
    pub async fn register_verbatim(
        &self,
        signer: &PrivateKey,
        group: &GroupId,
        body: String,
        content_type: &'static str,
    ) -> Result<(), ClientError> {
        let path = format!("groups/{group}/api_keys/register");
        let Done { ok } = self.http.post_signed(signer, &path, body, content_type).await?;
        if ok {
            Ok(())
        } else {
            Err(ClientError::UnexpectedResponse { status: StatusCode::OK, retry_after: None })
        }
    }

    pub async fn adopt(
        &self,
        signer: &PrivateKey,
        group: &GroupId,
        adoption: &Adoption,
    ) -> Result<Prefix, ClientError> {
        let path = format!("groups/{group}/api_keys/adopt");
        let KeyPrefix { prefix } =
            self.http.post_signed(signer, &path, to_json(adoption)?, JSON).await?;
        Ok(prefix)
    }

    pub async fn list_keys(&self, group: &GroupId) -> Result<Vec<KeyView>, ClientError> {
        self.all_pages(&format!("groups/{group}/api_keys?")).await
    }

    pub async fn find_key(&self, prefix: &Prefix) -> Result<FoundKey, ClientError> {
        let record: FoundKey = self.http.get(&key_path(prefix)).await?;
        if record.key.prefix == *prefix { Ok(record) } else { Err(ClientError::QueryStripped) }
    }

    pub async fn update_key(
        &self,
        prefix: &Prefix,
        change: &KeyChange<impl Serialize>,
    ) -> Result<FoundKey, ClientError> {
        self.http.patch(&key_path(prefix), change).await
    }

    pub async fn revoke_key(&self, prefix: &Prefix) -> Result<(), ClientError> {
        let request = KeyPrefix { prefix: prefix.clone() };
        self.http.post::<IgnoredAny>("api_keys/revoke", &request).await.map(drop)
    }

    /// Revokes a key with the route that takes the prefix in its path, and returns the revoked
    /// prefix. A gateway may rewrite paths, so prefer [`Self::revoke_key`].
    pub async fn revoke_key_by_path(
        &self,
        group: &GroupId,
        prefix: &Prefix,
    ) -> Result<Prefix, ClientError> {
        let path = format!("groups/{group}/api_keys/{}", percent_encode(prefix.as_str()));
        let KeyPrefix { prefix } = self.http.delete(&path).await?;
        Ok(prefix)
    }

    /// Fetches one page of events: the first, or the one at `cursor`.
    pub async fn list_events(
        &self,
        query: &EventQuery,
        cursor: Option<&str>,
    ) -> Result<EventPage, ClientError> {
        let mut pairs = form_urlencoded::Serializer::new(String::new());
        match cursor {
            Some(cursor) => pairs.append_pair("cursor", cursor),
            None => pairs
                .append_pair("start_time", &query.start_time.to_string())
                .append_pair("limit", &query.limit.to_string())
                .extend_pairs(query.end_time.map(|end| ("end_time", end.to_string())))
                .extend_pairs(query.api_keys.iter().map(|prefix| ("api_keys", prefix)))
                .extend_pairs(
                    query.external_entity_ids.iter().map(|id| ("external_entity_ids", id)),
                ),
        };
        let path = format!("events?{}", pairs.finish());
        self.http.get(&path).await
    }

    /// Fetches one page of daily totals: the first, or the one at `cursor`.
    pub async fn list_totals(
        &self,
        TotalQuery { start_date, end_date, group_id }: &TotalQuery,
        cursor: Option<&str>,
    ) -> Result<Page<DailyTotal>, ClientError> {
        let group = group_id.as_ref().map_or("", GroupId::as_str);
        let range = format!("start_date={start_date}&end_date={end_date}&group_id={group}");
        let cursor = percent_encode(cursor.unwrap_or_default());
        self.http.get(&format!("usage/daily?{range}&limit=1000&cursor={cursor}")).await
    }

    async fn all_pages<T: DeserializeOwned>(&self, path: &str) -> Result<Vec<T>, ClientError> {
        self.pages(path).try_concat().await
    }

    /// Retries each page after transient errors. `path` ends in `?` or `&`.
    fn pages<T: DeserializeOwned>(
        &self,
        path: &str,
    ) -> impl Stream<Item = Result<Vec<T>, ClientError>> {
        let first = (Retry::default(), Some(String::new()));
        stream::try_unfold(first, move |(retry, cursor)| async move {
            let Some(cursor) = cursor else { return Ok(None) };
            let path = format!("{path}limit=1000&cursor={}", percent_encode(&cursor));
            let page: Page<T> = retry.run(|| self.http.get(&path)).await?;
            Ok(Some((page.items, (retry, next_cursor(page.pagination, Some(&cursor))?))))
        })
    }
}

/// Percent-encodes a query value or a path segment.
fn percent_encode(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
}

fn key_path(prefix: &Prefix) -> String {
    format!("api_keys?prefix={}", percent_encode(prefix.as_str()))
}
