//! The SDK's HTTP client: hyper and rustls, with Mozilla's roots compiled in.
//!
//! The SDK's default client parses the system's certificate bundle on every cold start.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use aws_smithy_runtime_api::client::http::{
    HttpConnector, HttpConnectorFuture, SharedHttpClient, SharedHttpConnector, http_client_fn,
};
use aws_smithy_runtime_api::client::orchestrator::{HttpRequest, HttpResponse};
use aws_smithy_runtime_api::client::result::ConnectorError;
use aws_smithy_types::body::SdkBody;
use http_body_util::BodyExt;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::{Client, connect};
use hyper_util::rt::TokioExecutor;
use rustls::crypto::aws_lc_rs;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};

use super::error::StoreError;

/// A frozen function cannot notice that an idle connection was dropped, so old ones are not reused.
const MAX_IDLE: Duration = Duration::from_secs(50);

type Pool = Arc<Client<HttpsConnector<connect::HttpConnector>, SdkBody>>;

pub fn http_client(roots: RootCertStore) -> Result<SharedHttpClient, StoreError> {
    let tls = ClientConfig::builder_with_provider(aws_lc_rs::default_provider().into())
        .with_safe_default_protocol_versions()
        .map_err(|error| StoreError::Config(format!("cannot set up TLS: {error}")))?
        .with_root_certificates(roots)
        .with_no_client_auth();
    // The SDK requests a connector on every call, and each credential provider has its own
    // timeouts.
    let pools = Mutex::new(HashMap::<Option<Duration>, Pool>::new());
    Ok(http_client_fn(move |settings, _| {
        let mut pools = pools.lock().unwrap_or_else(PoisonError::into_inner);
        let connect_timeout = settings.connect_timeout();
        let pool =
            pools.entry(connect_timeout).or_insert_with(|| pool(tls.clone(), connect_timeout));
        SharedHttpConnector::new(HyperConnector {
            pool: pool.clone(),
            read_timeout: settings.read_timeout(),
        })
    }))
}

fn pool(tls: ClientConfig, connect_timeout: Option<Duration>) -> Pool {
    let mut tcp = connect::HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    tcp.set_connect_timeout(connect_timeout);
    let https = HttpsConnectorBuilder::new().with_tls_config(tls).https_or_http().enable_http1();
    Arc::new(
        Client::builder(TokioExecutor::new())
            .pool_idle_timeout(MAX_IDLE)
            .build(https.wrap_connector(tcp)),
    )
}

/// As in the AWS CLI, `AWS_CA_BUNDLE` replaces the built-in roots.
pub fn roots() -> Result<RootCertStore, StoreError> {
    let Some(path) = std::env::var_os("AWS_CA_BUNDLE").filter(|path| !path.is_empty()) else {
        return Ok(RootCertStore { roots: webpki_roots::TLS_SERVER_ROOTS.to_vec() });
    };
    let certificates = CertificateDer::pem_file_iter(path)
        .and_then(Iterator::collect::<Result<Vec<_>, _>>)
        .map_err(|error| StoreError::Config(format!("cannot read AWS_CA_BUNDLE: {error}")))?;
    let mut roots = RootCertStore::empty();
    match roots.add_parsable_certificates(certificates) {
        (0, _) => Err(StoreError::Config("AWS_CA_BUNDLE contains no certificate".to_owned())),
        _ => Ok(roots),
    }
}

#[derive(Debug)]
struct HyperConnector {
    pool: Pool,
    read_timeout: Option<Duration>,
}

impl HttpConnector for HyperConnector {
    fn call(&self, request: HttpRequest) -> HttpConnectorFuture {
        let pending = request.try_into_http1x().map(|request| self.pool.request(request));
        let read_timeout = self.read_timeout;
        HttpConnectorFuture::new(async move {
            let pending = pending.map_err(|error| ConnectorError::user(error.into()))?;
            let response = match read_timeout {
                None => pending.await,
                Some(limit) => tokio::time::timeout(limit, pending).await.map_err(|_| {
                    ConnectorError::timeout(format!("no response within {limit:?}").into())
                })?,
            };
            // Buffering the body here turns a truncated response into an I/O error, which the SDK
            // retries.
            let (head, body) = response.map_err(io_error)?.into_parts();
            let body = SdkBody::from(body.collect().await.map_err(io_error)?.to_bytes());
            HttpResponse::try_from(axum::http::Response::from_parts(head, body))
                .map_err(|error| ConnectorError::other(error.into(), None))
        })
    }
}

fn io_error(error: impl std::error::Error + Send + Sync + 'static) -> ConnectorError {
    ConnectorError::io(error.into())
}
