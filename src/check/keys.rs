//! The steps that follow a key through its life.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use futures_util::future::join_all;
use secrecy::ExposeSecret;

use super::scratch::{AT_ONCE, Scratch, new_key, prefix_of, registration};
use crate::client::PrivateKey;
use crate::domain::key::{Digest, Scheme};
use crate::wire::error::Code;
use crate::wire::group_request::GroupChange;
use crate::wire::key_request::{Adoption, KeyChange, NewKey, Registration};
use crate::wire::verdict::VerdictCode::{Disabled, NotFound, Revoked, Valid};

impl Scratch<'_> {
    /// A signature covers the body's exact bytes, and API Gateway passes a body on as text or as
    /// base64, by its content type. This body is written by hand, with odd spacing and text outside
    /// ASCII, so that anything on the way that reformats or re-encodes it breaks the signature.
    pub async fn signed_body(&self, content_type: &'static str) -> Result<()> {
        let key = new_key("");
        let body = format!("{{\r\n\t\"key\": \"{key}\",  \"name\": \"Zoë 鍵\"\n}}\n");
        self.client.register_verbatim(self.signer, &self.root, body, content_type).await?;
        let name = self.verify(&key, 0).await?.grant.and_then(|grant| grant.name);
        ensure!(name.as_deref() == Some("Zoë 鍵"), "the key does not verify under its name");
        Ok(())
    }

    pub async fn wrong_signature(&self) -> Result<()> {
        let (stranger, key) = (PrivateKey::from_seed(rand::random()), new_key(""));
        match self.client.register(&stranger, &self.root, &registration(&key)).await {
            Ok(()) => bail!("a key was registered under a stranger's signature"),
            Err(failure) if failure.code() == Some(Code::InvalidSignature) => {
                self.expect(&key, NotFound).await
            }
            Err(failure) => Err(failure.into()),
        }
    }

    pub async fn prefix_in_path(&self, start: &str) -> Result<()> {
        let key = self.register(&self.root, start).await?;
        let prefix = prefix_of(&key)?;
        let name = Some(Some("found by its prefix".to_owned()));
        self.change_key(&key, KeyChange { name, ..KeyChange::default() }).await?;
        match self.client.revoke_key_by_path(&self.root, &prefix).await {
            Ok(revoked) => ensure!(revoked == prefix, "another prefix was revoked"),
            // API Gateway's HTTP APIs cut a path off at `?`, even an encoded one. The step still
            // passes if Keyward says that nothing was done, and revoking by the body works.
            Err(failure)
                if start.contains('?') && failure.to_string().starts_with("Nothing was done") =>
            {
                self.client.revoke_key(&prefix).await?;
            }
            Err(failure) => return Err(failure.into()),
        }
        self.expect(&key, Revoked).await
    }

    pub async fn race_for_a_prefix(&self) -> Result<()> {
        let prefix = prefix_of(&new_key(""))?;
        let bodies: Vec<Registration> =
            (0..AT_ONCE).map(|_| registration(&new_key(prefix.as_str()))).collect();
        let mut winners = 0;
        for outcome in
            join_all(bodies.iter().map(|body| self.client.register(self.signer, &self.root, body)))
                .await
        {
            match outcome {
                Ok(()) => winners += 1,
                Err(failure) if failure.code() == Some(Code::PrefixTaken) => {}
                Err(failure) => return Err(failure.into()),
            }
        }
        ensure!(winners == 1, "{winners} of {AT_ONCE} keys got the same prefix");
        Ok(())
    }

    pub async fn list(&self) -> Result<()> {
        let group = self.group(&self.root, Vec::new()).await?;
        let prefix = prefix_of(&self.register(&group, "").await?)?;
        // Lists come from an index that DynamoDB updates a moment after the write, so keep trying.
        for _ in 0..25 {
            let keys = self.client.list_keys(&group).await?;
            if keys.iter().any(|key| key.prefix == prefix) {
                return Ok(());
            }
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
        bail!("a new key is not listed after 5 seconds")
    }

    pub async fn adopt(&self) -> Result<()> {
        let key = new_key("");
        let digest =
            Digest::of(Scheme::Sha256, &key.as_str().into()).context("the key is too short")?;
        let adoption = Adoption::new(digest.clone(), NewKey::default());
        self.client.adopt(self.signer, &self.root, &adoption).await?;
        self.expect(&key, Valid).await?;
        self.expect(digest.hex().expose_secret(), NotFound).await
    }

    pub async fn pause(&self) -> Result<()> {
        let group = self.group(&self.root, Vec::new()).await?;
        let key = self.register(&group, "").await?;
        for (enabled, expected) in [(false, Disabled), (true, Valid)] {
            let change = KeyChange { enabled: Some(enabled), ..KeyChange::default() };
            self.change_key(&key, change).await?;
            self.expect(&key, expected).await?;
            let shown = self.client.find_key(&prefix_of(&key)?).await?.key;
            ensure!(shown.enabled == enabled, "reading the key shows it as it was before");
        }
        let pause: GroupChange = GroupChange { enabled: Some(false), ..GroupChange::default() };
        self.client.update_group(&group, &pause).await?;
        self.expect(&key, Disabled).await
    }

    pub async fn relocate(&self) -> Result<()> {
        let old = self.group(&self.root, Vec::new()).await?;
        let key = self.register(&old, "").await?;
        self.expect(&key, Valid).await?;
        let group_id = Some(self.root.to_string());
        self.change_key(&key, KeyChange { group_id, ..KeyChange::default() }).await?;
        self.client.delete_group(&old).await?;
        self.expect(&key, Valid).await
    }

    pub async fn revoke(&self) -> Result<()> {
        let group = self.group(&self.root, Vec::new()).await?;
        let (first, second) = (self.register(&group, "").await?, self.register(&group, "").await?);
        self.expect(&first, Valid).await?;
        self.client.revoke_key(&prefix_of(&first)?).await?;
        self.expect(&first, Revoked).await?;
        self.expect(&second, Valid).await?;
        self.client.delete_group(&group).await?;
        self.expect(&second, Revoked).await
    }
}
