package backend

import (
	"fmt"
	"os/exec"
	"syscall"
)

// A tether sees to it that the child started with attr dies when this process
// does, even by SIGKILL. release is called once the child has ended.
type tether func(attr *syscall.SysProcAttr) (release func(), err error)

// shellTether works without help from the kernel. A shell leads the child's
// process group and reads a pipe that only we can write to. However we end, the
// pipe closes and the shell kills the group. It starts first, so the child is
// never without it.
func shellTether(attr *syscall.SysProcAttr) (func(), error) {
	shell := exec.Command("/bin/sh", "-c", `trap '' HUP INT TERM; read -r line; kill -s KILL 0`)
	shell.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	pipe, err := shell.StdinPipe()
	if err == nil {
		err = shell.Start()
	}
	if err != nil {
		return nil, fmt.Errorf("starting the shell that ends the backend with the proxy: %w", err)
	}
	attr.Pgid = shell.Process.Pid
	return func() {
		_ = pipe.Close()
		_ = shell.Wait() // it kills itself with the rest
	}, nil
}
