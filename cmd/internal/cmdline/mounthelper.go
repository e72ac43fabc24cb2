package cmdline

import (
	"slices"
	"strings"
)

var (
	// mountFlags are the options that are flags of graft mount.
	mountFlags = []string{
		"remote", "data-dir", "token-file", "cache-size", "create", "name", "read-only", "at", "sync",
		"durability", "push-interval", "poll", "uid", "gid", "mode", "allow-other", "noexec", "no-passthrough",
	}
	// genericOptions are ignored. They are meant for mount(8) or systemd, or they ask
	// for what every Graft mount does anyway.
	genericOptions = []string{
		"defaults", "rw", "auto", "noauto", "nofail", "_netdev", "user", "users", "nouser", "owner", "group", "comment",
		"nosuid", "nodev", "exec", "async", "atime", "noatime", "relatime", "nodiratime",
	}
)

// FromMountHelper turns the arguments with which mount(8) calls mount.graft,
//
//	VOLUME PATH [-sfnv] [-o OPTIONS] [-t TYPE]
//
// into a command line of graft mount, to which it adds extraFlag. It returns nil for
// -f, which is a dry run. With -s, unknown options are ignored.
func FromMountHelper(args []string, extraFlag string) ([]string, error) {
	var operands, options []string
	var switches string
	for i := 0; i < len(args); i++ {
		switch arg := args[i]; {
		case (arg == "-o" || arg == "-t") && i+1 < len(args):
			i++
			if arg == "-o" {
				options = append(options, strings.Split(args[i], ",")...)
			}
		case strings.HasPrefix(arg, "-"):
			switches += arg[1:]
		default:
			operands = append(operands, arg)
		}
	}
	if len(operands) != 2 || strings.Trim(switches, "sfnv") != "" {
		return nil, Usagef("usage: mount -t graft VOLUME PATH [-o remote=URL,...]")
	}
	words := []string{"graft", "mount", "--" + extraFlag}
	for _, option := range options {
		key, _, hasValue := strings.Cut(option, "=")
		name := strings.ReplaceAll(key, "_", "-")
		switch {
		case key == "ro":
			words = append(words, "--read-only")
		case slices.Contains(mountFlags, name) && (hasValue || key != "sync"):
			words = append(words, "--"+name+option[len(key):])
		case key == "", slices.Contains(genericOptions, key), strings.HasPrefix(strings.ToLower(key), "x-"), strings.Contains(switches, "s"):
		default:
			return nil, Usagef("unknown mount option %q: there are ro, %s", key, strings.Join(mountFlags, ", "))
		}
	}
	if strings.Contains(switches, "f") {
		return nil, nil
	}
	return append(append(words, "--"), operands...), nil
}
