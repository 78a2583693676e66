//! Lets the integration tests run the service in process, with an injected clock.

use std::time::Duration;

use anyhow::Result;
use secrecy::ExposeSecret;
use serde_json::{Value, json};

use crate::api::{App, Log};
use crate::domain::id::Id;
use crate::domain::time::Timestamp;
use crate::domain::workspace::{Credential, CredentialToken, PublicKey, Scope, Workspace};
use crate::lambda::Function;
use crate::store::{self, CreateOutcome, Store, Timeouts};

/// A table behind a loopback endpoint, with an SDK client of its own.
pub struct Table {
    store: Store,
    request_timeout: Duration,
}

impl Table {
    pub fn connect(
        endpoint: &str,
        name: &str,
        attempt: Duration,
        request: Duration,
    ) -> Result<Self> {
        Ok(Self {
            store: store::Table::local(
                endpoint,
                name,
                Timeouts { attempt, request, optional_write: attempt / 20 },
            )?
            .into(),
            request_timeout: request,
        })
    }

    pub async fn create(&self) -> Result<bool> {
        Ok(self.store.table.create().await? == CreateOutcome::Created)
    }

    /// A new workspace's id, and its management, view and verify credentials.
    pub async fn add_workspace(&self, public_key: Option<&[u8]>) -> Result<(String, [String; 3])> {
        let (id, now) = (Id::random(), Timestamp::now());
        let public_key = public_key.map(PublicKey::from_bytes).transpose()?;
        let workspace = Workspace::new(id.clone(), "test".into(), public_key, now);
        let tokens = [(); 3].map(|()| CredentialToken::generate(&id));
        let [management, view, verify] = &tokens;
        let first = Credential::new(management, Scope::Management, now);
        self.store.create_workspace(&workspace, &first).await?;
        for (token, scope) in [(view, Scope::View), (verify, Scope::Verify)] {
            self.store.create_credential(&id, &Credential::new(token, scope, now)).await?;
        }
        Ok((id.to_string(), tokens.map(|token| token.secret.expose_secret().to_owned())))
    }

    /// One instance of the function. `clock` returns Unix milliseconds, and `log` receives its log
    /// lines.
    pub fn serve(
        self,
        base_path: &str,
        clock: impl Fn() -> i64 + Send + Sync + 'static,
        log: impl Fn(&str) + Send + Sync + 'static,
    ) -> Instance {
        let clock = Box::new(move || Timestamp::from_millis(clock()));
        let app = App {
            store: self.store,
            clock,
            log: Log::with_metrics(log),
            request_timeout: self.request_timeout,
        };
        Instance(Function::new(app, base_path))
    }
}

pub struct Instance(Function);

impl Instance {
    pub async fn handle(&self, event: &str) -> Result<Value> {
        Ok(json!(self.0.handle(event, Duration::MAX).await?))
    }
}
