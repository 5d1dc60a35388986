//! The authority's books: invitations, and the members that they let in.

use axep_certs::{Certificate, Role};

use super::{Sql, Store, StoreError};

/// An invitation as the authority knows it.
#[derive(Clone, Debug)]
pub struct Invited {
    /// The name that it grants.
    pub name: String,
    /// The role that it grants.
    pub role: Role,
    /// Seconds since 1970.
    pub expires: i64,
    /// What it was exchanged for, once it has been used.
    pub certificate: Option<Certificate>,
}

/// A member on the authority's list.
#[derive(Clone, Debug)]
pub struct Admission {
    /// Its certified name.
    pub name: String,
    /// Its certified role.
    pub role: Role,
    /// Seconds since 1970.
    pub joined: i64,
    /// Its newest certificate.
    pub certificate: Certificate,
}

impl Store {
    /// Files an invitation under the digest of its secret.
    pub async fn invite(&self, digest: &[u8], invited: &Invited) -> Result<(), StoreError> {
        let sql = "INSERT INTO invitations (digest, name, role, expires) VALUES ($1, $2, $3, $4)";
        let query = Sql::new(sql).bind(digest).bind(&invited.name);
        query.bind(invited.role.to_string()).bind(invited.expires).execute(&self.writer).await?;
        Ok(())
    }

    /// The invitation filed under `digest`.
    pub async fn invitation(&self, digest: &[u8]) -> Result<Option<Invited>, StoreError> {
        let sql = "SELECT name, role, expires, certificate FROM invitations WHERE digest = $1";
        let query = Sql::new(sql).bind(digest);
        type Row = (String, String, i64, Option<Vec<u8>>);
        let Some((name, role, expires, der)) = query.fetch_optional::<Row>(&self.readers).await?
        else {
            return Ok(None);
        };
        let role = role.parse().map_err(StoreError::damaged)?;
        Ok(Some(Invited { name, role, expires, certificate: der.map(Certificate::from_der) }))
    }

    /// Voids the invitations to a name, used or not.
    pub async fn void_invitations(&self, name: &str) -> Result<(), StoreError> {
        let query = Sql::new("DELETE FROM invitations WHERE name = $1");
        query.bind(name).execute(&self.writer).await?;
        Ok(())
    }

    /// Lists a member with its newest certificate, and uses up the invitation under `digest`.
    pub async fn admit(&self, member: &Admission, digest: &[u8]) -> Result<(), StoreError> {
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

    /// Everyone who has joined, by name.
    pub async fn members(&self) -> Result<Vec<Admission>, StoreError> {
        let sql = "SELECT name, role, joined, certificate FROM members ORDER BY name";
        Sql::new(sql).fetch_all(&self.readers).await?.into_iter().map(admission).collect()
    }

    /// Whoever has last joined under `name`.
    pub async fn member(&self, name: &str) -> Result<Option<Admission>, StoreError> {
        let sql = "SELECT name, role, joined, certificate FROM members WHERE name = $1";
        Sql::new(sql).bind(name).fetch_optional(&self.readers).await?.map(admission).transpose()
    }

    /// Every certificate that was issued under a name, or under any.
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

fn admission(
    (name, role, joined, der): (String, String, i64, Vec<u8>),
) -> Result<Admission, StoreError> {
    let role = role.parse().map_err(StoreError::damaged)?;
    Ok(Admission { name, role, joined, certificate: Certificate::from_der(der) })
}
