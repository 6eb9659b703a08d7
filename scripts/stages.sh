# Runs a build in stages. Set `progress` to a folder and `log` to a file, and source this.
#
# A stage is a shell function. Its output goes to the log, and a file in `progress` records that
# it has finished, so a second try does not repeat it.

duration() { printf '%d:%02d' $(($1 / 60)) $(($1 % 60)); }

# stage FUNCTION TITLE. Never call it in a condition, where Bash would ignore `set -e` within it.
stage() {
    local name=$1 title=$2 start=$SECONDS status
    if [ -e "$progress/$name.done" ]; then
        echo "  $title: finished in an earlier try"
        return
    fi
    echo "  $title: started"
    set +e
    (set -e; "$name") 2>&1 | sed -u "s/^/[$name] /" >>"$log"
    status=${PIPESTATUS[0]}
    set -e
    if [ "$status" != 0 ]; then
        {
            grep -a "^\[$name\] " "$log" | tail -n 15 || true
            echo "The stage '$title' failed after $(duration $((SECONDS - start))). The log is $log."
            echo "Correct the cause and run make again. It will not repeat the finished stages."
        } >&2
        exit 1
    fi
    touch "$progress/$name.done"
    echo "  $title: finished in $(duration $((SECONDS - start)))" | tee -a "$log"
}

# side_by_side FUNCTION TITLE FUNCTION TITLE. If one stage fails, the other still finishes.
side_by_side() {
    local first second failed=0
    stage "$1" "$2" & first=$!
    stage "$3" "$4" & second=$!
    # Bash starts background jobs with Ctrl-C ignored.
    trap 'trap - INT; kill -TERM 0' INT
    wait "$first" || failed=1
    wait "$second" || failed=1
    trap - INT
    return "$failed"
}
