// Package programs runs databases, disk images and everyday tools on a volume
// by the generic rules, and checks each on a new client with its own checker.
package programs
