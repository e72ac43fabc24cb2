// Package service tests the built binary as a team runs it: on S3 as it is,
// behind servers with tokens and TLS, at scale, and beside the lite client.
package service
