// Package service tests the built binary as a team runs it: on S3 with its faults,
// behind servers with tokens and TLS, with many clients, and together with the lite
// client.
package service
