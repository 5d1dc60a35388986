//! The authority's member register, and the invitations that it has issued.

use axep_certs::{Certificate, Member, Role};

use super::Store;
use crate::error::StoreError;
use crate::sql::Sql;

const DELETE_UNUSED: &str = "DELETE FROM invitations WHERE name = $1 AND certificate IS NULL";

/// An invitation as the authority stores it.
#[derive(Clone, Debug)]
pub struct StoredInvitation {
    /// The name that it grants.
    pub name: String,
    /// The role that it grants.
    pub role: Role,
    /// When it expires, in seconds since 1970.
    pub expires: i64,
    /// The certificate that was issued for it, once it has been used.
    pub certificate: Option<Certificate>,
}

/// An entry of the member register.
#[derive(Clone, Debug)]
pub struct RegisteredMember {
    /// Its certified name.
    pub name: String,
    /// Its certified role.
    pub role: Role,
    /// When it joined, in seconds since 1970.
    pub joined: i64,
    /// Its newest certificate.
    pub certificate: Certificate,
}

impl Store {
    /// Stores an invitation under the digest of its secret, in place of the unused ones for its name.
    pub async fn invite(
        &self,
        digest: &[u8],
        invited: &StoredInvitation,
    ) -> Result<(), StoreError> {
        let mut transaction = self.writer.begin().await?;
        Sql::new(DELETE_UNUSED).bind(&invited.name).execute(&mut transaction).await?;
        let sql = "INSERT INTO invitations (digest, name, role, expires) VALUES ($1, $2, $3, $4)";
        let query = Sql::new(sql).bind(digest).bind(&invited.name);
        query
            .bind(invited.role.to_string())
            .bind(invited.expires)
            .execute(&mut transaction)
            .await?;
        transaction.commit().await
    }

    /// Returns the unused invitations that expire after `now`, sorted by name.
    pub async fn open_invitations(&self, now: i64) -> Result<Vec<StoredInvitation>, StoreError> {
        let sql = "SELECT name, role, expires FROM invitations \
                   WHERE certificate IS NULL AND expires > $1 ORDER BY name, expires";
        let read = |(name, role, expires): (String, String, i64)| {
            let role = role.parse().map_err(StoreError::damaged)?;
            Ok(StoredInvitation { name, role, expires, certificate: None })
        };
        Sql::new(sql).bind(now).fetch_all(&self.readers).await?.into_iter().map(read).collect()
    }

    /// Deletes the unused invitations for a name.
    pub async fn cancel_invitations(&self, name: &str) -> Result<(), StoreError> {
        Sql::new(DELETE_UNUSED).bind(name).execute(&self.writer).await?;
        Ok(())
    }

    /// Returns the invitation whose secret has this digest.
    pub async fn invitation(&self, digest: &[u8]) -> Result<Option<StoredInvitation>, StoreError> {
        let sql = "SELECT name, role, expires, certificate FROM invitations WHERE digest = $1";
        let query = Sql::new(sql).bind(digest);
        type Row = (String, String, i64, Option<Vec<u8>>);
        let Some((name, role, expires, der)) = query.fetch_optional::<Row>(&self.readers).await?
        else {
            return Ok(None);
        };
        let role = role.parse().map_err(StoreError::damaged)?;
        Ok(Some(StoredInvitation {
            name,
            role,
            expires,
            certificate: der.map(Certificate::from_der),
        }))
    }

    /// Deletes all invitations for a name, used or not.
    pub async fn void_invitations(&self, name: &str) -> Result<(), StoreError> {
        let query = Sql::new("DELETE FROM invitations WHERE name = $1");
        query.bind(name).execute(&self.writer).await?;
        Ok(())
    }

    /// Registers a member with its newest certificate, and marks the invitation with this digest as
    /// used.
    pub async fn admit(&self, member: &RegisteredMember, digest: &[u8]) -> Result<(), StoreError> {
        let mut transaction = self.writer.begin().await?;
        let sql = "SELECT certificate FROM members WHERE name = $1";
        let query = Sql::new(sql).bind(&member.name);
        if let Some(earlier) = query.fetch_optional::<Vec<u8>>(&mut transaction).await? {
            let sql = "INSERT INTO certificates (name, pem) VALUES ($1, $2) ON CONFLICT DO NOTHING";
            let query = Sql::new(sql).bind(&member.name);
            query.bind(Certificate::from_der(earlier).to_pem()).execute(&mut transaction).await?;
        }
        let sql = "INSERT INTO members (name, role, joined, certificate) VALUES ($1, $2, $3, $4) \
                   ON CONFLICT (name) DO UPDATE SET role = $2, joined = $3, certificate = $4";
        let query = Sql::new(sql).bind(&member.name).bind(member.role.to_string());
        query.bind(member.joined).bind(member.certificate.der()).execute(&mut transaction).await?;
        let query = Sql::new("UPDATE invitations SET certificate = $1 WHERE digest = $2");
        query.bind(member.certificate.der()).bind(digest).execute(&mut transaction).await?;
        transaction.commit().await
    }

    /// Returns all registered members, sorted by name.
    pub async fn members(&self) -> Result<Vec<RegisteredMember>, StoreError> {
        let sql = "SELECT name, role, joined, certificate FROM members ORDER BY name";
        Sql::new(sql).fetch_all(&self.readers).await?.into_iter().map(member_from_row).collect()
    }

    /// Returns the member that last joined under `name`.
    pub async fn member(&self, name: &str) -> Result<Option<RegisteredMember>, StoreError> {
        let sql = "SELECT name, role, joined, certificate FROM members WHERE name = $1";
        Sql::new(sql)
            .bind(name)
            .fetch_optional(&self.readers)
            .await?
            .map(member_from_row)
            .transpose()
    }

    /// Returns the members that have signed a record that this node has stored, each as one of its
    /// certificates describes it.
    pub fn signing_members(&self) -> Vec<Member> {
        self.signers.all().values().flat_map(Certificate::member).collect()
    }

    /// Returns every certificate that was issued under a name, or under any name.
    pub async fn certificates(&self, name: Option<&str>) -> Result<Vec<Certificate>, StoreError> {
        let members = match name {
            Some(name) => Vec::from_iter(self.member(name).await?),
            None => self.members().await?,
        };
        let sql = "SELECT pem FROM certificates WHERE name = COALESCE($1, name)";
        let earlier: Vec<String> = Sql::new(sql).bind(name).fetch_all(&self.readers).await?;
        let earlier =
            earlier.iter().map(|pem| Certificate::from_pem(pem).map_err(StoreError::damaged));
        members.into_iter().map(|member| Ok(member.certificate)).chain(earlier).collect()
    }
}

fn member_from_row(row: (String, String, i64, Vec<u8>)) -> Result<RegisteredMember, StoreError> {
    let (name, role, joined, der) = row;
    let role = role.parse().map_err(StoreError::damaged)?;
    Ok(RegisteredMember { name, role, joined, certificate: Certificate::from_der(der) })
}
