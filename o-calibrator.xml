<?xml version="1.0" encoding="UTF-8"?>

<!-- generated on 2026-12-29T16:55:22.436259+00:00 by Eclipse SUMO sumo 1.29.0
<sumoConfiguration xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xsi:noNamespaceSchemaLocation="http://sumo.dlr.de/xsd/sumoConfiguration.xsd">

    <input>
        <net-file value="/tmp/pytest-of-root/pytest-2/test_sumo_runs_the_same_traffi0/city/t.net.xml"/>
        <route-files value="/tmp/pytest-of-root/pytest-2/test_sumo_runs_the_same_traffi0/city/t.rou.xml"/>
        <additional-files value="/tmp/pytest-of-root/pytest-2/test_sumo_runs_the_same_traffi0/city/t.add.xml"/>
        <weight-files value="/tmp/pytest-of-root/pytest-2/test_sumo_runs_the_same_traffi0/city/w.xml"/>
    </input>

    <output>
        <netstate-dump value="/tmp/pytest-of-root/pytest-2/test_sumo_runs_the_same_traffi0/city/o-netstate.xml"/>
        <person-fcd-output value="/tmp/pytest-of-root/pytest-2/test_sumo_runs_the_same_traffi0/city/o-person-fcd.xml"/>
        <tripinfo-output value="/tmp/pytest-of-root/pytest-2/test_sumo_runs_the_same_traffi0/trips.xml"/>
        <save-state.times value="9"/>
        <save-state.files value="/tmp/pytest-of-root/pytest-2/test_sumo_runs_the_same_traffi0/city/o-state.xml"/>
    </output>

    <report>
        <log value="/tmp/pytest-of-root/pytest-2/test_sumo_runs_the_same_traffi0/city/o-l.xml"/>
        <error-log value="/tmp/pytest-of-root/pytest-2/test_sumo_runs_the_same_traffi0/city/o-error-log.xml"/>
    </report>

    <random_number>
        <seed value="1"/>
    </random_number>

</sumoConfiguration>
-->

<calibratorstats xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xsi:noNamespaceSchemaLocation="http://sumo.dlr.de/xsd/calibratorstats_file.xsd">
</calibratorstats>
