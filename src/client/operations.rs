//! One method per operation of the API. This is the only client code that knows a path.

use anyhow::Result;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::StatusCode;
use secrecy::SecretString;
use serde::Serialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::Value;

use super::address::Address;
use super::failure::Failure;
use super::pages::next_cursor;
use super::signer::PrivateKey;
use super::transport::{JSON, Transport, to_json};
use crate::domain::id::GroupId;
use crate::domain::ledger::DailyTotal;
use crate::domain::prefix::Prefix;
use crate::wire::group::GroupView;
use crate::wire::group_request::{GroupChange, NewGroup};
use crate::wire::json::Done;
use crate::wire::key::{FoundKey, KeyPrefix, KeyView, MintedKey};
use crate::wire::key_request::{Adoption, KeyChange, NewKey, Registration};
use crate::wire::ledger::{EventPage, EventQuery, TotalQuery};
use crate::wire::page::Page;
use crate::wire::usage::{GroupUsage, UsageReport};
use crate::wire::verdict::{Verdict, VerifyRequest};

pub struct Client {
    http: Transport,
}

impl Client {
    pub fn new(address: Address, credential: &str) -> Result<Self> {
        Ok(Self { http: Transport::new(address, credential)? })
    }

    /// The API's address, without a slash at its end.
    pub fn url(&self) -> &str {
        self.http.base()
    }

    pub async fn health(&self) -> Result<(), Failure> {
        self.http.get_from_root::<IgnoredAny>("healthz").await.map(drop)
    }

    /// The server's OpenAPI document.
    pub async fn spec(&self) -> Result<Value, Failure> {
        self.http.get_from_root("v1/spec").await
    }

    pub async fn verify(&self, question: &VerifyRequest) -> Result<Verdict, Failure> {
        self.http.post_resending("verify", question).await
    }

    /// Says whose a key is and whether it works, and spends nothing.
    pub async fn identify(&self, key: &SecretString) -> Result<Verdict, Failure> {
        self.verify(&VerifyRequest { key: key.clone(), model: None, tokens: None }).await
    }

    pub async fn report(&self, report: &UsageReport) -> Result<(), Failure> {
        self.http.post::<IgnoredAny>("usage", report).await.map(drop)
    }

    pub async fn create_group(
        &self,
        group: &NewGroup<impl Serialize>,
    ) -> Result<GroupView, Failure> {
        self.http.post("groups", group).await
    }

    pub async fn list_groups(&self) -> Result<Vec<GroupView>, Failure> {
        self.all_pages("groups").await
    }

    pub async fn get_group(&self, id: &GroupId) -> Result<GroupView, Failure> {
        self.http.get(&format!("groups/{id}")).await
    }

    /// If something on the way drops the query string, the server lists every group instead. So
    /// the reply is checked against what was asked for.
    pub async fn find_group(&self, external_id: &str) -> Result<Option<GroupId>, Failure> {
        let page: Page<GroupView> =
            self.http.get(&format!("groups?external_entity_id={}", escape(external_id))).await?;
        if page.items.iter().any(|group| group.metadata.external_entity_id != external_id) {
            return Err(Failure::QueryLost);
        }
        Ok(page.items.into_iter().next().map(|group| group.id))
    }

    pub async fn update_group(
        &self,
        id: &GroupId,
        change: &GroupChange<impl Serialize>,
    ) -> Result<GroupView, Failure> {
        self.http.patch(&format!("groups/{id}"), change).await
    }

    /// Gives the reply as it came, which is what the CLI prints.
    pub async fn delete_group(&self, id: &GroupId) -> Result<Value, Failure> {
        self.http.delete(&format!("groups/{id}")).await
    }

    pub async fn get_usage(&self, id: &GroupId) -> Result<GroupUsage, Failure> {
        self.http.get(&format!("groups/{id}/usage")).await
    }

    pub async fn mint(
        &self,
        group: &GroupId,
        key: &NewKey<impl Serialize>,
    ) -> Result<MintedKey, Failure> {
        self.http.post(&format!("groups/{group}/api_keys"), key).await
    }

    pub async fn register(
        &self,
        signer: &PrivateKey,
        group: &GroupId,
        registration: &Registration<impl Serialize>,
    ) -> Result<(), Failure> {
        self.register_verbatim(signer, group, to_json(registration)?, JSON).await
    }

    /// Registers with a body that is already written, to find out whether its bytes arrive unchanged.
    pub async fn register_verbatim(
        &self,
        signer: &PrivateKey,
        group: &GroupId,
        body: String,
        content_type: &'static str,
    ) -> Result<(), Failure> {
        let path = format!("groups/{group}/api_keys/register");
        let Done { ok } = self.http.post_signed(signer, &path, body, content_type).await?;
        if ok {
            Ok(())
        } else {
            Err(Failure::Foreign { status: StatusCode::OK, retry_after: None })
        }
    }

    pub async fn adopt(
        &self,
        signer: &PrivateKey,
        group: &GroupId,
        adoption: &Adoption,
    ) -> Result<Prefix, Failure> {
        let path = format!("groups/{group}/api_keys/adopt");
        let KeyPrefix { prefix } =
            self.http.post_signed(signer, &path, to_json(adoption)?, JSON).await?;
        Ok(prefix)
    }

    pub async fn list_keys(&self, group: &GroupId) -> Result<Vec<KeyView>, Failure> {
        self.all_pages(&format!("groups/{group}/api_keys")).await
    }

    pub async fn find_key(&self, prefix: &Prefix) -> Result<FoundKey, Failure> {
        let found: FoundKey = self.http.get(&key_path(prefix)).await?;
        if found.key.prefix == *prefix { Ok(found) } else { Err(Failure::QueryLost) }
    }

    pub async fn update_key(
        &self,
        prefix: &Prefix,
        change: &KeyChange<impl Serialize>,
    ) -> Result<FoundKey, Failure> {
        self.http.patch(&key_path(prefix), change).await
    }

    pub async fn revoke_key(&self, prefix: &Prefix) -> Result<(), Failure> {
        let request = KeyPrefix { prefix: prefix.clone() };
        self.http.post::<IgnoredAny>("api_keys/revoke", &request).await.map(drop)
    }

    /// Revokes by the route that has the prefix in its path, and gives the prefix that was revoked.
    /// A gateway may rewrite a path, so prefer [`Self::revoke_key`].
    pub async fn revoke_key_by_path(
        &self,
        group: &GroupId,
        prefix: &Prefix,
    ) -> Result<Prefix, Failure> {
        let path = format!("groups/{group}/api_keys/{}", escape(prefix.as_str()));
        let KeyPrefix { prefix } = self.http.delete(&path).await?;
        Ok(prefix)
    }

    /// The first page of events, or with `cursor` a later one.
    pub async fn list_events(
        &self,
        query: &EventQuery,
        cursor: Option<&str>,
    ) -> Result<EventPage, Failure> {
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

    /// The first page of totals, or with `cursor` a later one.
    pub async fn list_totals(
        &self,
        TotalQuery { start_date, end_date, group_id }: &TotalQuery,
        cursor: Option<&str>,
    ) -> Result<Page<DailyTotal>, Failure> {
        let group = group_id.as_ref().map_or("", GroupId::as_str);
        let range = format!("start_date={start_date}&end_date={end_date}&group_id={group}");
        let cursor = escape(cursor.unwrap_or_default());
        self.http.get(&format!("usage/daily?{range}&limit=1000&cursor={cursor}")).await
    }

    async fn all_pages<T: DeserializeOwned>(&self, path: &str) -> Result<Vec<T>, Failure> {
        let (mut items, mut cursor) = (Vec::new(), None::<String>);
        loop {
            let at = escape(cursor.as_deref().unwrap_or_default());
            let page: Page<T> = self.http.get(&format!("{path}?limit=1000&cursor={at}")).await?;
            items.extend(page.items);
            cursor = next_cursor(page.pagination, cursor.as_deref())?;
            if cursor.is_none() {
                return Ok(items);
            }
        }
    }
}

/// For a query's value or one segment of a path.
fn escape(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
}

fn key_path(prefix: &Prefix) -> String {
    format!("api_keys?prefix={}", escape(prefix.as_str()))
}
