//! Reads and writes Ed25519 keys, tolerating the ways in which they get saved and pasted. Errors
//! never include key material.

use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use ed25519_dalek::pkcs8::spki::der::pem::LineEnding;
use ed25519_dalek::pkcs8::{DecodePrivateKey, DecodePublicKey, EncodePrivateKey, KeypairBytes};
use ed25519_dalek::{SigningKey, VerifyingKey};

use super::encoding::decode;
use super::input::{self, MIB};
use crate::client::PrivateKey;
use crate::domain::workspace::PublicKey;

const PRIVATE_KEY_GIVEN: &str = "this is a private key, which must not be shared. \
                          `openssl pkey -in FILE -pubout` prints its public key";

/// Returns the first PEM block's label (empty if there is no block) and the decoded DER bytes.
///
/// Unlike a strict PEM parser, this ignores line endings and indentation.
fn decode_pem(bytes: Vec<u8>) -> Result<(String, Vec<u8>)> {
    // A file without PEM armour may be raw DER. For these keys, that is a single SEQUENCE that
    // spans the file and starts with an INTEGER or another SEQUENCE.
    if matches!(*bytes, [0x30, length, 0x02 | 0x30, ..] if usize::from(length) + 2 == bytes.len()) {
        return Ok((String::new(), bytes));
    }
    let text = decode(bytes)?.text;
    ensure!(
        !text.trim_start().starts_with("ssh-"),
        "this is an SSH key: generate an Ed25519 key pair with `keyward keygen`"
    );
    let (label, rest) = match text.split_once("-----BEGIN ") {
        Some((_, block)) => block.split_once("-----").context("the PEM BEGIN line is truncated")?,
        None => ("", text.as_str()),
    };
    let body = rest.split_once("-----END").map_or(rest, |(body, _)| body);
    let bytes = BASE64_STANDARD.decode(body.split_whitespace().collect::<String>());
    // Ignore invalid base64, since callers can give a more useful error from the label.
    Ok((label.to_owned(), bytes.unwrap_or_default()))
}

/// Parses a public key from PEM, DER, or base64 of either the DER or the raw 32 bytes.
pub fn parse_public_key(bytes: Vec<u8>) -> Result<PublicKey> {
    let (label, der) = decode_pem(bytes)?;
    ensure!(
        !label.contains("PRIVATE") && SigningKey::from_pkcs8_der(&der).is_err(),
        PRIVATE_KEY_GIVEN
    );
    match VerifyingKey::from_public_key_der(&der) {
        Ok(key) => Ok(PublicKey::from_bytes(key.as_bytes())?),
        Err(_) if der.len() == 32 => Ok(PublicKey::from_bytes(&der)?),
        Err(_) => {
            bail!("expected an Ed25519 public key in PEM or base64, or a file that contains one")
        }
    }
}

/// Loads the private key from the file at `KEYWARD_PRIVATE_KEY`.
pub fn private_key_from_env() -> Result<PrivateKey> {
    let path =
        input::required_env("KEYWARD_PRIVATE_KEY", "the path of the private key's PEM file")?;
    let key = || {
        ensure!(!path.contains("PRIVATE KEY"), "expected a file path, not the key itself");
        let (label, der) = decode_pem(input::read(Path::new(&path), MIB)?)?;
        SigningKey::from_pkcs8_der(&der).map_err(|_| match label.as_str() {
            "PUBLIC KEY" => anyhow!("the file contains a public key, not a private key"),
            "ENCRYPTED PRIVATE KEY" => {
                anyhow!("the key is encrypted: decrypt it with `openssl pkey`")
            }
            _ => anyhow!("the file does not contain an Ed25519 private key in PKCS #8 PEM"),
        })
    };
    key().map(PrivateKey).context("KEYWARD_PRIVATE_KEY")
}

/// Writes the key to a new file that only its owner can read. Fails if the file exists.
pub fn save_private_key(key: &PrivateKey, path: &Path) -> Result<()> {
    // Including the public key would make this PKCS #8 v2, which OpenSSL 3.0 cannot read.
    let pair = KeypairBytes { secret_key: key.0.to_bytes(), public_key: None };
    let pem = pair.to_pkcs8_pem(LineEnding::LF).map_err(|_| anyhow!("cannot encode the key"))?;
    let mut options = std::fs::File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    let context = || format!("cannot create {}", path.display());
    let mut file = options.write(true).create_new(true).open(path).with_context(context)?;
    let written = file.write_all(pem.as_bytes()).and_then(|()| file.sync_all());
    written.inspect_err(|_| drop(std::fs::remove_file(path))).with_context(context)
}
