// Package transfer imports plain files into volumes and exports volumes to plain files,
// talking directly to a remote. It uses bounded memory, and skips holes, so its time
// depends on the amount of data and not on the file's length.
//
// An import has two steps. [Import] reads a [Source] and uploads its pages, and returns
// a [Change]. [Change.Commit] then makes the commit. If the volume is mounted, the
// daemon takes the second step, at a moment when no program is in a transaction.
// [Export] writes a snapshot to a [Target].
//
// This package is not offered to other programs, and may change at any time. Use
// graft/remote/lite instead.
package transfer
