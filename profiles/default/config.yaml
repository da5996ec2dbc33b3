cores: all
scheduler: greedy
show-failed-logs: true
# Every file is swapped in whole, so after a killed run the next one can simply carry on.
rerun-incomplete: true
nolock: true
