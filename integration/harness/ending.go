package harness

// WaysToEndAMount are the ways in which a mount can end under programs that use it.
var WaysToEndAMount = []string{"kill", "stop", "force"}

// End ends the mount in one of the [WaysToEndAMount].
func (m *Mount) End(how string) {
	m.t.Helper()
	switch how {
	case "kill":
		m.Client.KillDaemon()
	case "stop":
		m.Client.StopDaemon()
	case "force":
		m.Do("unmount", "--force")
	default:
		m.t.Fatalf("no such ending: %s", how)
	}
}
