//! The steps that test a key's lifecycle: register, list, adopt, pause, move and revoke.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use futures_util::future::join_all;
use secrecy::ExposeSecret;

use super::scratch_group::{CONCURRENCY, ScratchGroup, new_key, prefix_of, registration};
use crate::client::PrivateKey;
use crate::domain::key::{Digest, Scheme};
use crate::wire::error::Code;
use crate::wire::group_request::GroupChange;
use crate::wire::key_request::{Adoption, KeyChange, NewKey, Registration};
use crate::wire::verdict::VerdictCode::{Disabled, NotFound, Revoked, Valid};

impl ScratchGroup<'_> {
    /// A signature covers the body's exact bytes, and API Gateway forwards a body as text or as
    /// base64 depending on its content type. This body has irregular whitespace and non-ASCII text,
    /// so that any intermediary that reformats or re-encodes it breaks the signature.
    pub async fn signed_body(&self, content_type: &'static str) -> Result<()> {
        let key = new_key("");
        let body = format!("{{\r\n\t\"key\": \"{key}\",  \"name\": \"Zoë 鍵\"\n}}\n");
        self.client.register_verbatim(self.signer, &self.root, body, content_type).await?;
        let name = self.verify(&key, 0).await?.grant.and_then(|grant| grant.name);
        ensure!(
            name.as_deref() == Some("Zoë 鍵"),
            "verify did not return the key's registered name"
        );
        Ok(())
    }

    pub async fn wrong_signature(&self) -> Result<()> {
        let (wrong_signer, key) = (PrivateKey::from_seed(rand::random()), new_key(""));
        match self.client.register(&wrong_signer, &self.root, &registration(&key)).await {
            Ok(()) => bail!("a key was registered with an invalid signature"),
            Err(error) if error.code() == Some(Code::InvalidSignature) => {
                self.expect_verdict(&key, NotFound).await
            }
            Err(error) => Err(error.into()),
        }
    }

    pub async fn prefix_in_path(&self, prefix_start: &str) -> Result<()> {
        let key = self.register(&self.root, prefix_start).await?;
        let prefix = prefix_of(&key)?;
        let name = Some(Some("found by its prefix".to_owned()));
        self.update_key(&key, KeyChange { name, ..KeyChange::default() }).await?;
        match self.client.revoke_key_by_path(&self.root, &prefix).await {
            Ok(revoked) => ensure!(revoked == prefix, "the wrong prefix was revoked"),
            // API Gateway's HTTP APIs truncate a path at `?`, even when it is percent-encoded. The
            // step still passes if Keyward reports that nothing was done, and revoking with the
            // prefix in the body works.
            Err(error)
                if prefix_start.contains('?')
                    && error.to_string().starts_with("Nothing was done") =>
            {
                self.client.revoke_key(&prefix).await?;
            }
            Err(error) => return Err(error.into()),
        }
        self.expect_verdict(&key, Revoked).await
    }

    pub async fn concurrent_registration(&self) -> Result<()> {
        let prefix = prefix_of(&new_key(""))?;
        let bodies: Vec<Registration> =
            (0..CONCURRENCY).map(|_| registration(&new_key(prefix.as_str()))).collect();
        let mut winners = 0;
        for result in
            join_all(bodies.iter().map(|body| self.client.register(self.signer, &self.root, body)))
                .await
        {
            match result {
                Ok(()) => winners += 1,
                Err(error) if error.code() == Some(Code::PrefixTaken) => {}
                Err(error) => return Err(error.into()),
            }
        }
        ensure!(winners == 1, "{winners} of {CONCURRENCY} keys got the same prefix");
        Ok(())
    }

    pub async fn list(&self) -> Result<()> {
        let group = self.create_child(&self.root, Vec::new()).await?;
        let prefix = prefix_of(&self.register(&group, "").await?)?;
        // Lists read an eventually consistent index, so poll.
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
        self.expect_verdict(&key, Valid).await?;
        self.expect_verdict(digest.hex().expose_secret(), NotFound).await
    }

    pub async fn pause(&self) -> Result<()> {
        let group = self.create_child(&self.root, Vec::new()).await?;
        let key = self.register(&group, "").await?;
        for (enabled, expected) in [(false, Disabled), (true, Valid)] {
            let change = KeyChange { enabled: Some(enabled), ..KeyChange::default() };
            self.update_key(&key, change).await?;
            self.expect_verdict(&key, expected).await?;
            let stored = self.client.find_key(&prefix_of(&key)?).await?.key;
            ensure!(stored.enabled == enabled, "reading the key returned stale data");
        }
        let pause: GroupChange = GroupChange { enabled: Some(false), ..GroupChange::default() };
        self.client.update_group(&group, &pause).await?;
        self.expect_verdict(&key, Disabled).await
    }

    pub async fn move_key(&self) -> Result<()> {
        let old = self.create_child(&self.root, Vec::new()).await?;
        let key = self.register(&old, "").await?;
        self.expect_verdict(&key, Valid).await?;
        let group_id = Some(self.root.to_string());
        self.update_key(&key, KeyChange { group_id, ..KeyChange::default() }).await?;
        self.client.delete_group(&old).await?;
        self.expect_verdict(&key, Valid).await
    }

    pub async fn revoke(&self) -> Result<()> {
        let group = self.create_child(&self.root, Vec::new()).await?;
        let (first, second) = (self.register(&group, "").await?, self.register(&group, "").await?);
        self.expect_verdict(&first, Valid).await?;
        self.client.revoke_key(&prefix_of(&first)?).await?;
        self.expect_verdict(&first, Revoked).await?;
        self.expect_verdict(&second, Valid).await?;
        self.client.delete_group(&group).await?;
        self.expect_verdict(&second, Revoked).await
    }
}
