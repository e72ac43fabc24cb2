// Package operations tests Graft as it is run in production: in containers, under
// supervisors and monitoring, with backups of its store, and with `graft restore` and
// `graft import` while programs use the volume.
package operations
