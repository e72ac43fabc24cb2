// Package programs runs databases other than SQLite, disk images and everyday tools on
// a volume. It checks each result on a new client, with that program's own checker.
package programs
