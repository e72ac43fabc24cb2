// Package operations tests Graft as it is run in production: in containers, under
// supervisors and monitoring, and with history commands beside programs.
package operations
