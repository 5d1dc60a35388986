//! Signed documents other than records: licences, receipts, takedowns and messages.
//!
//! Each kind is signed under its own prefix, and travels as the bytes that were signed.

mod bulletin;
mod licence;
mod receipt;

use axep_certs::{Authority, Certificate, Identity};
pub use bulletin::{LicenceRevocation, Takedown};
use bytes::Bytes;
use data_encoding::BASE64;
pub use licence::Licence;
pub use receipt::Receipt;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::cbor;
use crate::object::{Digest, Verifier};

/// A kind of signed document.
pub trait Document: Serialize + DeserializeOwned {
    /// Its name in the prefix `axep KIND 1`.
    const KIND: &str;
    /// The limit on its encoded size.
    const MAX_BYTES: usize = 8 << 10;
    /// Whether it is written in JSON, for people to read, and not in CBOR.
    const IS_JSON: bool = false;

    /// The member that has to sign it, or `None` if the authority has to.
    fn author(&self) -> Option<&str>;
}

/// Why a document is not accepted.
#[derive(Debug, thiserror::Error)]
pub enum DocumentError {
    /// It is over the limit of its kind.
    #[error("it takes {0} bytes and the limit is {1}")]
    TooLarge(usize, usize),
    /// It cannot be read as this kind of document.
    #[error("it is malformed: {0}")]
    Malformed(String),
    /// The network's authority did not issue the signer's certificate, or has revoked it.
    #[error("its signer is not a member: {0}")]
    UntrustedSigner(String),
    /// The signature does not fit the body.
    #[error("it does not match its signature")]
    Altered,
    /// Somebody has signed it in another's name.
    #[error("{0} has signed it in another member's name")]
    WrongSigner(String),
}

/// A document as it is sent and stored.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SealedDocument {
    /// The encoded document.
    pub body: Bytes,
    /// Ed25519, over the prefix of its kind and the body.
    pub signature: Bytes,
    /// The certificate of its author.
    pub signer: Certificate,
}

fn signed_bytes<T: Document>(body: &[u8]) -> Result<Vec<u8>, DocumentError> {
    if body.len() > T::MAX_BYTES {
        return Err(DocumentError::TooLarge(body.len(), T::MAX_BYTES));
    }
    Ok([b"axep ", T::KIND.as_bytes(), b" 1\0", body].concat())
}

fn malformed(cause: impl ToString) -> DocumentError {
    DocumentError::Malformed(cause.to_string())
}

impl SealedDocument {
    /// Signs a document with a member's key.
    pub fn sign<T: Document>(document: &T, author: &Identity) -> Result<Self, DocumentError> {
        Self::seal(document, author.certificate(), |message| author.sign(message))
    }

    /// Signs a document with the authority's key.
    pub fn sign_as_authority<T: Document>(
        document: &T,
        authority: &Authority,
    ) -> Result<Self, DocumentError> {
        Self::seal(document, authority.certificate(), |message| authority.sign(message))
    }

    fn seal<T: Document>(
        document: &T,
        signer: &Certificate,
        sign: impl FnOnce(&[u8]) -> Vec<u8>,
    ) -> Result<Self, DocumentError> {
        let body: Bytes = if T::IS_JSON {
            crate::sanitize::json(document).map_err(malformed)?.into()
        } else {
            cbor::encode(document)
        };
        let signature = sign(&signed_bytes::<T>(&body)?).into();
        Ok(Self { body, signature, signer: signer.clone() })
    }

    /// Decodes the body without verifying the signature.
    pub fn decode_unverified<T: Document>(&self) -> Result<T, DocumentError> {
        if T::IS_JSON {
            serde_json::from_slice(&self.body).map_err(malformed)
        } else {
            cbor::decode(&self.body).map_err(malformed)
        }
    }

    /// Returns the document if its author has signed it.
    pub fn verify<T: Document>(&self, verifier: &Verifier) -> Result<T, DocumentError> {
        let message = signed_bytes::<T>(&self.body)?;
        let document: T = self.decode_unverified()?;
        let is_authentic = match document.author() {
            None => verifier.trust().is_signed_by_authority(&message, &self.signature),
            Some(author) => {
                let signer = verifier.signer(&self.signer);
                let signer =
                    signer.map_err(|error| DocumentError::UntrustedSigner(error.to_string()))?;
                if signer.member().name != author {
                    return Err(DocumentError::WrongSigner(signer.member().name.clone()));
                }
                signer.verify(&message, &self.signature)
            }
        };
        if is_authentic { Ok(document) } else { Err(DocumentError::Altered) }
    }

    /// Identifies the document, whichever certificate of its author comes with it.
    pub fn digest(&self) -> Digest {
        Digest::of(&self.body)
    }

    /// The bytes that it takes in a message, roughly.
    pub fn size(&self) -> usize {
        self.body.len() + self.signature.len() + self.signer.der().len()
    }

    /// A JSON document as a text file: the body on one line, the signature in base64 on the next,
    /// and the certificate in PEM.
    pub fn to_text(&self) -> String {
        let body = String::from_utf8_lossy(&self.body);
        format!("{body}\n{}\n{}", BASE64.encode(&self.signature), self.signer.to_pem())
    }

    /// Reads what [`Self::to_text`] wrote, with any line endings.
    pub fn from_text(text: &str) -> Result<Self, DocumentError> {
        let mut lines = text.trim_start().lines().map(str::trim);
        let body = lines.next().filter(|line| line.starts_with('{'));
        let body = body.ok_or_else(|| malformed("its first line is not a JSON object"))?;
        let signature = lines.next().and_then(|line| BASE64.decode(line.as_bytes()).ok());
        let signature = signature.ok_or_else(|| malformed("its second line is no signature"))?;
        let signer = Certificate::from_pem(&Vec::from_iter(lines).join("\n")).map_err(malformed)?;
        Ok(Self { body: body.to_owned().into(), signature: signature.into(), signer })
    }
}

#[cfg(test)]
mod tests {
    use axep_certs::Role;

    use super::*;
    use crate::fixture::TestNetwork;
    use crate::object::Axoid;

    fn receipt(member: &str) -> Receipt {
        Receipt {
            delivery: "00".into(),
            member: member.into(),
            publisher: "studio".into(),
            axoid: Axoid::random(),
            version: 1,
            name: "Marée\nbasse.mkv".into(),
            size: 6,
            manifest: Digest::of(b"frames"),
            received: "2027-01-01T00:00:00Z".into(),
        }
    }

    #[test]
    fn only_an_unaltered_document_of_its_own_author_and_kind_verifies() {
        let network = TestNetwork::new();
        let buyer = network.member("buyer", Role::Consumer);
        let verifier = Verifier::new(buyer.trust().clone());
        let check = |sealed: &SealedDocument| sealed.verify::<Receipt>(&verifier);
        let sealed = SealedDocument::sign(&receipt("buyer"), &buyer).unwrap();
        assert_eq!(check(&sealed).unwrap().member, "buyer");

        let other = SealedDocument::sign(&receipt("buyer"), &buyer).unwrap();
        let altered = SealedDocument { body: other.body, ..sealed.clone() };
        assert!(matches!(check(&altered), Err(DocumentError::Altered)));
        let invented = SealedDocument::sign(&receipt("rival"), &buyer).unwrap();
        assert!(matches!(check(&invented), Err(DocumentError::WrongSigner(_))));
        let stranger = TestNetwork::new().member("buyer", Role::Consumer);
        let foreign = SealedDocument::sign(&receipt("buyer"), &stranger).unwrap();
        assert!(matches!(check(&foreign), Err(DocumentError::UntrustedSigner(_))));

        let takedown = Takedown {
            publisher: "studio".into(),
            axoid: Axoid::random(),
            time: 0,
            reason: String::new(),
        };
        let by_member = SealedDocument::sign(&takedown, &buyer).unwrap();
        assert!(matches!(by_member.verify::<Takedown>(&verifier), Err(DocumentError::Altered)));
    }

    #[test]
    fn a_text_file_verifies_also_with_windows_line_endings() {
        let buyer = TestNetwork::new().member("buyer", Role::Consumer);
        let sealed = SealedDocument::sign(&receipt("buyer"), &buyer).unwrap();
        let saved = format!("\r\n{}\r\n", sealed.to_text().replace('\n', "\r\n"));
        assert_eq!(SealedDocument::from_text(&saved).unwrap(), sealed);
        for bad in ["", "{}", "{}\n!", "{}\nAAAA\nno certificate"] {
            assert!(SealedDocument::from_text(bad).is_err(), "{bad}");
        }
    }
}
