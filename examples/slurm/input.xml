<simulation verbosity="low">
  <output prefix="run">
    <properties filename="out" stride="100">
      [ step, time{picosecond}, conserved{electronvolt}, potential{electronvolt},
        temperature{kelvin}, symplectic_iterations, symplectic_failures ]
    </properties>
    <trajectory filename="pos" stride="100" cell_units="angstrom"> positions{angstrom} </trajectory>
    <checkpoint stride="5000"/>
  </output>
  <total_steps> 100000 </total_steps>
  <prng> <seed> 1 </seed> </prng>
  <ffsocket name="stepper" mode="inet">
    <!-- job.sh puts the name of i-PI's node here, and a free port. -->
    <address> localhost </address>
    <port> 31415 </port>
    <!-- Eight replicas on four GPUs. -->
    <batch_size> 2 </batch_size>
    <!-- Seconds after which a silent driver's step goes to another; it must cover compiling. -->
    <timeout> 600 </timeout>
  </ffsocket>
  <ffsocket name="potential" mode="unix">
    <address> potential </address>
  </ffsocket>
  <system_template>
    <labels> [ KELVIN ] </labels>
    <instance> [ 300 ] </instance>
    <instance> [ 350 ] </instance>
    <instance> [ 400 ] </instance>
    <instance> [ 450 ] </instance>
    <instance> [ 500 ] </instance>
    <instance> [ 550 ] </instance>
    <instance> [ 600 ] </instance>
    <instance> [ 650 ] </instance>
    <template>
      <system prefix="TKELVIN">
        <initialize nbeads="1">
          <file mode="ase"> start.extxyz </file>
          <velocities mode="thermal" units="kelvin"> KELVIN </velocities>
        </initialize>
        <forces> <force forcefield="potential"/> </forces>
        <ensemble> <temperature units="kelvin"> KELVIN </temperature> </ensemble>
        <motion mode="symplectic_ml">
          <dynamics mode="nvt">
            <timestep units="femtosecond"> 30 </timestep>
            <thermostat mode="svr"> <tau units="femtosecond"> 100 </tau> </thermostat>
          </dynamics>
          <symplectic forcefield="stepper"/>
        </motion>
      </system>
    </template>
  </system_template>
</simulation>
