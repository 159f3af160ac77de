//! Where an S3 client may connect, and where it may look for credentials.

use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Key};
use url::Url;

use crate::{Error, Result};

/// The client uses the first complete set of variables, or else asks the metadata service.
const CREDENTIALS: [&[&str]; 4] = [
    &["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"],
    &["AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_ROLE_ARN"],
    &["AWS_CONTAINER_CREDENTIALS_RELATIVE_URI"],
    &["AWS_CONTAINER_CREDENTIALS_FULL_URI", "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"],
];

/// What an `s3://` location needs beyond the usual `AWS_*` variables.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct S3Options {
    /// The URL of an S3-compatible service. `None` takes `AWS_ENDPOINT_URL_S3`, then
    /// `AWS_ENDPOINT_URL`, or else AWS.
    pub endpoint: Option<String>,
    /// Allows taking credentials from the machine's metadata service.
    pub instance_credentials: bool,
}

impl S3Options {
    /// `builder` already holds the `AWS_*` variables. Makes no request.
    pub(super) fn apply(&self, builder: AmazonS3Builder) -> Result<AmazonS3Builder> {
        self.check_credentials(&builder)?;
        let variables = [Key::S3Endpoint, Key::Endpoint].map(|key| builder.get_config_value(&key));
        let Some(endpoint) = self.endpoint.iter().chain(variables.iter().flatten()).next() else {
            return Ok(builder);
        };
        let url = Url::parse(endpoint).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let url = url.ok_or_else(|| {
            Error::Refused(format!(
                "the S3 endpoint {endpoint:?} is not an http:// or https:// URL"
            ))
        })?;
        // `S3Endpoint` takes precedence over `Endpoint`.
        let builder = builder.with_config(Key::S3Endpoint, url.as_str().trim_end_matches('/'));
        Ok(builder.with_allow_http(url.scheme() == "http"))
    }

    fn check_credentials(&self, builder: &AmazonS3Builder) -> Result<()> {
        let is_set = |variable: &&&str| {
            variable
                .to_ascii_lowercase()
                .parse()
                .is_ok_and(|key| builder.get_config_value(&key).is_some())
        };
        if self.instance_credentials
            || CREDENTIALS.iter().any(|all| all.iter().all(|name| is_set(&name)))
        {
            return Ok(());
        }
        let half_set = CREDENTIALS.iter().find_map(|pair| {
            pair.iter().find(is_set).zip(pair.iter().find(|variable| !is_set(variable)))
        });
        Err(Error::Refused(match half_set {
            Some((set, missing)) => format!("{set} is set without {missing}; set both"),
            None => {
                "S3 needs credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or use \
                     the machine's role with --s3-instance-credentials"
                    .into()
            }
        }))
    }
}

/// Whether the `AWS_*` variables in the builder name an endpoint or a key.
pub(super) fn is_set_up(builder: &AmazonS3Builder) -> bool {
    let keys = [Key::S3Endpoint, Key::Endpoint, Key::AccessKeyId];
    keys.iter().any(|key| builder.get_config_value(key).is_some())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn builder(variables: &[&str]) -> AmazonS3Builder {
        let set = |builder: AmazonS3Builder, name: &&str| {
            builder.with_config(name.to_ascii_lowercase().parse().unwrap(), "http://127.0.0.1:1")
        };
        variables.iter().fold(AmazonS3Builder::new(), set)
    }

    #[test]
    fn only_complete_credentials_keep_the_metadata_service_out_of_it() {
        let refusal = |variables: &[&str]| {
            S3Options::default().apply(builder(variables)).err().map(|error| error.to_string())
        };
        assert!(refusal(&[]).unwrap().contains("--s3-instance-credentials"));
        for variables in CREDENTIALS {
            assert_eq!(refusal(variables), None);
            if let &[first, second] = variables {
                assert!(refusal(&[first]).unwrap().contains(&format!("without {second}")));
                assert!(refusal(&[second]).unwrap().contains(&format!("without {first}")));
            }
        }
        assert!(refusal(&[CREDENTIALS[1][0], CREDENTIALS[3][1]]).is_some());
    }

    #[test]
    fn the_option_outranks_both_variables() {
        let options =
            S3Options { endpoint: Some("http://127.0.0.1:2/".into()), instance_credentials: false };
        let variables = [CREDENTIALS[0], &["AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3"]].concat();
        let builder = options.apply(builder(&variables)).unwrap();
        assert_eq!(builder.get_config_value(&Key::S3Endpoint).unwrap(), "http://127.0.0.1:2");
    }
}
