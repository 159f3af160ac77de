//! The flags that say how to reach S3.

use eeva_remote::S3Options;

#[derive(clap::Args)]
pub struct S3Flags {
    /// The URL of an S3-compatible service [default: AWS_ENDPOINT_URL_S3, AWS_ENDPOINT_URL, or AWS]
    #[arg(long, value_name = "URL")]
    s3_endpoint: Option<String>,
    /// Without keys in AWS_* variables, ask the machine's metadata service for them
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_value = "false", default_missing_value = "true")]
    #[arg(action = clap::ArgAction::Set, value_parser = clap::builder::BoolishValueParser::new())]
    s3_instance_credentials: bool,
}

impl S3Flags {
    pub fn options(&self) -> S3Options {
        let mut options = S3Options::default();
        options.endpoint = self.s3_endpoint.clone();
        options.instance_credentials = self.s3_instance_credentials;
        options
    }
}
