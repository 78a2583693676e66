//! Ed25519 keys as people save and paste them. No error here shows any of the key.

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

const IS_PRIVATE: &str = "this is a private key, which must stay with its owner. \
                          `openssl pkey -in FILE -pubout` prints its public key";

/// The label of the first PEM block, if there is one, and the bytes inside.
///
/// Line ends and indentation mean nothing here, though a strict PEM parser would refuse them.
fn unwrap(bytes: Vec<u8>) -> Result<(String, Vec<u8>)> {
    // A file without PEM armour may be DER. For these keys that is one sequence that spans the
    // file, and starts with an integer or another sequence.
    if matches!(*bytes, [0x30, length, 0x02 | 0x30, ..] if usize::from(length) + 2 == bytes.len()) {
        return Ok((String::new(), bytes));
    }
    let text = decode(bytes)?.text;
    ensure!(
        !text.trim_start().starts_with("ssh-"),
        "this is an SSH key: make one with `keyward keygen`"
    );
    let (label, rest) = match text.split_once("-----BEGIN ") {
        Some((_, block)) => block.split_once("-----").context("its BEGIN line is cut short")?,
        None => ("", text.as_str()),
    };
    let body = rest.split_once("-----END").map_or(rest, |(body, _)| body);
    let bytes = BASE64_STANDARD.decode(body.split_whitespace().collect::<String>());
    // What the label says is of more use than that the rest is damaged.
    Ok((label.to_owned(), bytes.unwrap_or_default()))
}

/// Takes PEM, DER, or base64 of the DER or of the bare 32 bytes.
pub fn public_key(bytes: Vec<u8>) -> Result<PublicKey> {
    let (label, der) = unwrap(bytes)?;
    ensure!(!label.contains("PRIVATE") && SigningKey::from_pkcs8_der(&der).is_err(), IS_PRIVATE);
    match VerifyingKey::from_public_key_der(&der) {
        Ok(key) => Ok(PublicKey::from_bytes(key.as_bytes())?),
        Err(_) if der.len() == 32 => Ok(PublicKey::from_bytes(&der)?),
        Err(_) => bail!("this is not an Ed25519 public key, in PEM or base64, nor a file with one"),
    }
}

/// The key in the file that KEYWARD_PRIVATE_KEY names.
pub fn private_key_from_env() -> Result<PrivateKey> {
    let path = input::variable("KEYWARD_PRIVATE_KEY", "the path of the private key's PEM file")?;
    let key = || {
        ensure!(!path.contains("PRIVATE KEY"), "it should be a file's path, not the key itself");
        let (label, der) = unwrap(input::read(Path::new(&path), MIB)?)?;
        SigningKey::from_pkcs8_der(&der).map_err(|_| match label.as_str() {
            "PUBLIC KEY" => anyhow!("the file holds a public key, not the private one"),
            "ENCRYPTED PRIVATE KEY" => {
                anyhow!("the key is encrypted: `openssl pkey` decrypts it")
            }
            _ => anyhow!("the file does not hold an Ed25519 private key in PKCS #8 PEM"),
        })
    };
    key().map(PrivateKey).context("KEYWARD_PRIVATE_KEY")
}

/// Writes a new file that only its owner can read.
pub fn save(key: &PrivateKey, path: &Path) -> Result<()> {
    // With the public key in it the file would be PKCS #8 v2, which OpenSSL 3.0 cannot read.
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
